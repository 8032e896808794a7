export { createDashboard } from './handler';
export type { DashboardAccess, DashboardFetchHandler, DashboardHandler, DashboardOptions } from './types';
