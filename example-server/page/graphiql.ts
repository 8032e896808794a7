import { GraphiQL, type GraphiQLProps } from 'graphiql';
import { type ExecutionResult, getOperationAST, OperationTypeNode, parse } from 'graphql';
import { createElement } from 'react';
import { createRoot } from 'react-dom/client';
import { createSocketClient, post } from './api';
import { find } from './dom';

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

const fetcher: GraphiQLProps['fetcher'] = async ({ query, variables, operationName }, { headers } = {}) => {
  const given: Record<string, string> | undefined = headers;
  const document = parse(query);
  // Just after a change of tab, GraphiQL still passes the name of the operation in the tab before.
  const chosen = getOperationAST(document) ?? getOperationAST(document, operationName);
  const operation = { query, variables: variables as Record<string, unknown>, operationName: chosen?.name?.value };
  if (chosen?.operation !== OperationTypeNode.SUBSCRIPTION) {
    return (await (await post(operation, given)).json()) as ExecutionResult;
  }
  const authorization = given?.authorization ?? given?.Authorization;
  const client = createSocketClient(authorization ? { connectionParams: { authorization } } : {});
  return client.iterate(operation) as AsyncIterable<ExecutionResult>;
};

createRoot(find('#graphiql')).render(
  createElement(GraphiQL, { fetcher, defaultTabs: EXAMPLES.map((query) => ({ query })) }),
);
