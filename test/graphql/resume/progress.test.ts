import { Progress } from '../../../src/graphql/resume/progress';

function setUp() {
  const progress = new Progress('');
  const take = (cursor: string, documents: number, gives = false) => {
    progress.messageTaken({ cursor, position: cursor, documents, replayed: false, resultsSent: 0 });
    if (gives) progress.countResult();
  };
  return { progress, take };
}

it('protects a message that is held briefly, however long ago the one before it came', () => {
  const { progress, take } = setUp();
  take('a', 0);
  take('b', 1, true);
  take('held', 985);

  expect(progress.at('place', 1015)).toMatchObject({ rereadFrom: 'held', rereadTo: 'held' });
  expect(progress.at('place', 2000).rereadFrom).toBeUndefined();
});

it('rereads no long run of refused messages, and still protects what is held after it', () => {
  const { progress, take } = setUp();
  for (let n = 0; n < 500; n++) take(`refused ${n}`, 1);
  expect(progress.at('place', 1).rereadFrom).toBeUndefined();

  take('passed', 1, true);
  take('held', 1);

  expect(progress.at('place', 1).rereadFrom).toBe('held');
});
