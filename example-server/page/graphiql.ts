import { GraphiQL } from 'graphiql';
import { createElement } from 'react';
import { createRoot } from 'react-dom/client';
import { find } from './dom';
import { fetcher } from './graphiql-fetcher';

const EXAMPLES = [
  `# Run this, then run a mutation in a second window.
subscription Watch {
  topicEvents(topic: "announcement", after: "earliest") {
    topic
    payload
    cursor
    scheduledFor
  }
}`,
  `mutation Later {
  scheduleTopic(topic: "announcement", payload: "Hello", delayMs: 3000) {
    key
    nextRunAt
  }
}`,
  `mutation Weekdays {
  scheduleTopic(
    key: "stand-up"
    topic: "announcement"
    payload: { text: "Stand-up" }
    cron: "0 9 * * MON-FRI"
    timezone: "Europe/Berlin"
  ) {
    key
    nextRunAt
  }
}`,
  `query Upcoming {
  schedules {
    nodes {
      key
      topic
      status
      nextRunAt
    }
  }
}`,
];

createRoot(find('#graphiql')).render(
  createElement(GraphiQL, { fetcher, defaultTabs: EXAMPLES.map((query) => ({ query })) }),
);
