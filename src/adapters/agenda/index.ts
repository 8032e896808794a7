export { importAgendaJobs } from './import';
export type { AgendaImportLine, AgendaImportOptions, AgendaImportOutcome, AgendaImportReport } from './types';
