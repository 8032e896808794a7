const { default: Sequencer } = require('@jest/test-sequencer');

const LONG = /(crashes|small-heap|start|exit|fairness)\.test/;
const rank = ({ path }) => (path.endsWith('soak.test.ts') ? 2 : LONG.test(path) ? 0 : 1);

/** Long files go first, so that none is left running by itself. The soak goes last, since it needs the whole machine. */
module.exports = class extends Sequencer {
  async sort(tests) {
    return (await super.sort(tests)).sort((a, b) => rank(a) - rank(b));
  }
};
