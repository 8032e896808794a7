export { createDashboard } from './handler';
export type { DashboardAccess, DashboardHandler, DashboardOptions } from './types';
