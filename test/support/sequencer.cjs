const { default: Sequencer } = require('@jest/test-sequencer');

const LONG =
  /(crashes|prefetch|transactions|silent-connections|start|exit|exports|fairness|limits|recovery|source|late-writes|same-results)\.test/;

/** Long files go first, so that none is left running by itself. */
module.exports = class extends Sequencer {
  async sort(tests) {
    return (await super.sort(tests)).sort((a, b) => LONG.test(b.path) - LONG.test(a.path));
  }
};
