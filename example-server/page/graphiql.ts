import { GraphiQL, type GraphiQLProps } from 'graphiql';
import { type ExecutionResult, getOperationAST, OperationTypeNode } from 'graphql';
import { createElement } from 'react';
import { createRoot } from 'react-dom/client';
import { createSocketClient, post } from './api';
import { find } from './dom';

const EXAMPLES = [
  `# Run this, then run a mutation in a second window.
subscription Watch {
  topicEvents(topic: "*", pattern: true) {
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

const fetcher: GraphiQLProps['fetcher'] = async (operation, { documentAST, headers } = {}) => {
  const given = headers as Record<string, string> | undefined;
  if (
    documentAST &&
    getOperationAST(documentAST, operation.operationName)?.operation === OperationTypeNode.SUBSCRIPTION
  ) {
    const authorization = given?.authorization ?? given?.Authorization;
    const client = createSocketClient(authorization ? { connectionParams: { authorization } } : {});
    return client.iterate(operation) as AsyncIterable<ExecutionResult>;
  }
  return (await (await post(operation, given)).json()) as ExecutionResult;
};

createRoot(find('#graphiql')).render(
  createElement(GraphiQL, { fetcher, defaultTabs: EXAMPLES.map((query) => ({ query })) }),
);
