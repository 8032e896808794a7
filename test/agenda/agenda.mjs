// The real Agenda 5 or 6. It saves the jobs that its parent sends, and records each run in the collection `runs`.
import { MongoClient } from 'mongodb';

const { uri, version, zone, names = [], hangs = [] } = JSON.parse(process.argv[2]);
process.env.TZ = zone;
const db = new MongoClient(uri).db();
const options = { processEvery: 50, maxConcurrency: 100 };
const agenda = await (version === 5 ? agenda5() : agenda6());

async function agenda5() {
  const { Agenda } = (await import('agenda-5')).default;
  const created = new Agenda({ db: { address: uri }, ...options });
  await created._ready;
  return created;
}

async function agenda6() {
  const [{ Agenda }, { MongoBackend }] = await Promise.all([import('agenda'), import('@agendajs/mongo-backend')]);
  const created = new Agenda({ backend: new MongoBackend({ mongo: db }), ...options });
  await created.ready;
  return created;
}

for (const name of [...names, ...hangs]) {
  agenda.define(name, async ({ attrs }) => {
    await db.collection('runs').insertOne({ name, data: attrs.data, at: attrs.lastRunAt });
    if (attrs.data?.fails) throw new Error('no such user');
    if (hangs.includes(name)) await new Promise(() => {});
  });
}

/** Either `{ every: [...arguments] }`, or a new job and the methods to call on it before it is saved. */
async function save({ every, name, data, ...calls }) {
  if (every) return agenda.every(...every);
  const job = agenda.create(name, data);
  for (const [method, args] of Object.entries(calls)) job[method](...args);
  return job.save();
}

process.on('message', async (request) => {
  if (request === 'start' || request === 'stop') await agenda[request]();
  else for (const job of request) await save(job);
  process.send('done');
});
process.send('ready');
