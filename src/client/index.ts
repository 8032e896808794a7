export { createResumingClient, type ResumingClientOptions } from './resuming-client';
