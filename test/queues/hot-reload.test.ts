import { freshDb, STANDALONE, startChild, uriOf } from '../support/harness';

const inFunction = (handler: string) => `function start() { queues.work(queue, ${handler}); }\nstart();`;
const twice = (text: string) => [text, text];
const changed = [inFunction('() => 1'), inFunction('() => 2')];

it('warns of a worker from an earlier load of the same module, and of no other [slow]', async () => {
  const reloads = {
    'a changed file': { file: 'a.cjs', texts: changed },
    'an import with a new query': { file: 'b.mjs', texts: twice(inFunction('() => 1')) },
    'an unchanged file that runs again': { file: 'c.cjs', texts: twice('queues.work(queue, () => 1);') },
    'a changed handler from elsewhere': {
      file: 'd.cjs',
      texts: twice(inFunction('eval(`(function send() { ${version} })`)')),
    },
  };
  const others = {
    'the old worker was closed': { file: 'e.cjs', texts: changed, closes: true },
    'a function that starts one worker after another': { file: 'f.cjs', texts: twice(inFunction('() => 1')) },
    'a loop': { file: 'g.mjs', texts: ['for (const n of [1, 2]) queues.work(queue, () => n);'] },
    'another queue': { file: 'h.cjs', texts: ["queues.work('x', () => 1);", "queues.work('y', () => 2);"] },
  };

  const child = startChild('reloading', { uri: uriOf(STANDALONE, freshDb()), cases: { ...reloads, ...others } });

  expect(await child.next()).toEqual(Object.keys(reloads));
});
