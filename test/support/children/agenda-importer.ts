// Imports Agenda's jobs. After its n-th write to a job or a schedule, it dies, or freezes until it gets SIGCONT.
import { MongoClient } from 'mongodb';
import { childConfig, tellParent } from '../../../scripts/child';
import { MongodbPubSub, Scheduler, WorkQueues } from '../../../src';
import { importAgendaJobs } from '../../../src/adapters/agenda';

const { uri, afterWrite, signal } = childConfig<{ uri: string; afterWrite: number; signal: string }>();
const client = new MongoClient(uri, { monitorCommands: true });
const writes = new Set<number>();
let count = 0;
client.on('commandStarted', ({ commandName, command, requestId }) => {
  const isWrite = ['insert', 'update', 'findAndModify'].includes(commandName);
  if (isWrite && /^agendaJobs$|_jobs$|_schedules$/.test(command[commandName])) writes.add(requestId);
});
client.on('commandSucceeded', ({ requestId }) => {
  if (writes.has(requestId) && ++count === afterWrite) process.kill(process.pid, signal);
});

const pubsub = new MongodbPubSub({ connectionDb: client.db() });
const queues = new WorkQueues({ pubsub });
const report = await importAgendaJobs(client.db(), { scheduler: new Scheduler({ pubsub, queues }), queues });
await tellParent(report.counts);
