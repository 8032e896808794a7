// Random events, in any order that processes and the network could bring about, against the guarantees for schedules.
import { findDueRuns } from '../../src/scheduler/due-runs';
import { registration, scheduleTransition, storeTransition } from '../../src/scheduler/transitions';
import { range } from '../support/harness';
import { Model } from '../support/model';

const LEASE_MS = 100;
const EVERY_MS = 70;

interface Holder {
  doc: any;
  token: string;
  until: number;
  dueRuns: ReturnType<typeof findDueRuns>;
  hasPublished: boolean;
}

function play(seed: number, timing: object, operator: ('pause' | 'cancel')[]) {
  const model = new Model(seed);
  const first = new Date(model.now + 50);
  const definition = {
    ...{ _id: 'k', timing, misfire: 'all', hash: 'h', timingHash: 't', series: 's', status: 'active' },
    ...{ next: first, runAt: first, due: first, attempts: 0, remaining: (timing as any).limit },
  } as any;
  model.docs.set('k', definition);
  const holders = new Set<Holder>();
  /** The channel keeps one message for each key. */
  const published = new Set<number>();
  let isCancelled = false;

  const write = ({ token }: Holder, transition: any) => model.apply('k', transition, { lease: token });
  const claim = () => {
    const lease = model.lease(LEASE_MS);
    if (!model.apply('k', storeTransition({ type: 'claim', lease, now: model.date }))) return undefined;
    const doc = model.docs.get('k');
    const dueRuns = findDueRuns(doc, model.now, 60);
    const holder = { doc, token: lease.token, until: Number(lease.until), dueRuns, hasPublished: false };
    return (holders.add(holder), holder);
  };
  const publish = (holder: Holder) => {
    if (holder.until <= model.now) return;
    for (const run of holder.dueRuns.runs) {
      expect([run <= model.now, isCancelled]).toEqual([true, false]);
      published.add(run);
    }
    holder.hasPublished = true;
  };
  const settle = (holder: Holder, mayAdvance = true) => {
    holders.delete(holder);
    const { doc, dueRuns, hasPublished } = holder;
    if (!hasPublished) return write(holder, storeTransition({ type: 'release' }));
    const event = mayAdvance ? { type: 'advance', dueRuns, now: model.now } : { type: 'retry', due: model.date };
    return write(holder, scheduleTransition(doc, event as any));
  };
  const resume = () => {
    const doc = model.docs.get('k');
    if (doc?.status === 'paused') model.apply('k', scheduleTransition(doc, { type: 'resume', now: model.now }));
  };
  const ofOperator = {
    pause: () => (model.random() < 0.5 ? resume() : model.apply('k', storeTransition({ type: 'pause' }))),
    cancel: () => {
      if (model.random() > 0.1 || !model.apply('k', storeTransition({ type: 'cancel', evenIfBusy: false }))) return;
      isCancelled = true;
      // A holder whose lease has run out may still be about.
      for (const { until } of holders) expect(until).toBeLessThanOrEqual(model.now);
    },
  };

  for (let step = 0; step < 150; step++) {
    const holder = model.pick(holders);
    model.pick([
      claim,
      () => (model.now += Math.floor(model.random() * LEASE_MS)),
      () => model.apply('k', { update: registration(definition) }),
      ...operator.map((name) => ofOperator[name]),
      ...(holder ? [publish, publish, settle, () => settle(holder, false), () => holders.delete(holder)] : []),
    ])!(holder!);
  }
  resume();
  model.now += LEASE_MS + 1;
  const last = claim();
  if (last) [publish, settle].forEach((step) => step(last));
  const runs = [...published].sort((a, b) => a - b).map((run) => (run - Number(first)) / EVERY_MS);
  return { runs, isCancelled, stored: model.docs.get('k'), elapsedMs: model.now - Number(first) };
}

const SEEDS = range(60, 1).map((n) => n * 7919);

it('publishes every occurrence of an interval, none early, and counts each once', () => {
  for (const seed of SEEDS) {
    const { runs, stored, elapsedMs } = play(seed, { everyMs: EVERY_MS }, []);

    expect([seed, runs, stored.runCount]).toEqual([seed, range(Math.floor(elapsedMs / EVERY_MS) + 1), runs.length]);
  }
});

it('keeps to the limit and to the interval through pauses', () => {
  const counts = SEEDS.map((seed) => {
    const { runs, stored } = play(seed, { everyMs: EVERY_MS, limit: 8 }, ['pause']);

    expect([seed, runs.every(Number.isInteger), runs.length + (stored?.remaining ?? 0)]).toEqual([seed, true, 8]);
    return runs.length;
  });
  expect(counts).toContain(8);
});

it('publishes a one-off if and only if it was not cancelled', () => {
  const cancels = SEEDS.map((seed) => {
    const { runs, stored, isCancelled } = play(seed, { at: new Date(1_000_050) }, ['pause', 'cancel']);

    expect([seed, runs, stored]).toEqual([seed, isCancelled ? [] : [0], undefined]);
    return isCancelled;
  });
  expect(new Set(cancels).size).toBe(2);
});
