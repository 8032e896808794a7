// Every buffer is bounded in bytes. Each scenario handles more than its process has room for.
import { freshDb, STANDALONE, startChild, uriOf } from '../support/harness';

jest.setTimeout(400_000);

const has = (text: string | RegExp) => expect.stringMatching(text);

it.each<[string, unknown]>([
  ['one stalled iterator', { count: expect.any(Number), outcome: has(/^SUBSCRIBER_OVERFLOW: .*raise bufferBytes/) }],
  ['stalled iterators of many topics', [has(/^SUBSCRIBER_OVERFLOW: .*a quarter of its heap/), 'ok']],
  ['stalled iterators of one topic', ['ok']],
  ['stalled replays', { firsts: [0], inOrder: true, isSmall: true }],
  ['perDocument with a large payload', { fired: ['plain', 'large'], published: 151 }],
  ['sources with large matches', 40],
  [
    'large jobs',
    {
      refusal: has(/^INVALID_ARGUMENT: These jobs .*Pass a limit of/),
      isPageWhole: true,
      runs: 120,
      values: [1, 5_000_000],
    },
  ],
  [
    'large schedules',
    { list: has(/These schedules .*Pass a limit of/), many: has(/^BACKLOG_FULL: .*smaller groups/), count: 120 },
  ],
  ['a shared Buffer', { copies: 1, outcome: has(/^PAYLOAD_TOO_LARGE/) }],
  ['large followed documents', true],
  ['bursts of small values', ['BACKLOG_FULL', 'BACKLOG_FULL', 'BACKLOG_FULL']],
  ['many resumes from a large message', ['ok']],
  ['many workers with large jobs', true],
  ['large jobs that are due against the order of their ids', true],
])('lives with a heap of 512 MB through: %s', async (scenario, outcome) => {
  const child = startChild('small-heap', { uri: uriOf(STANDALONE, freshDb()), scenario }, [
    '--max-old-space-size=512',
    '--expose-gc',
  ]);

  expect(await child.next()).toEqual({ outcome });
});
