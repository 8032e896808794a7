// What an observer is told of schedules, and the trace that a one-off keeps.
import type { Operation } from '../bus/observer';
import { isRecurring } from '../calendar/timing';
import type { Trace } from '../channel/format';
import type { CheckedDefinition } from './definition';
import type { ScheduleDocument } from './schedule-document';

export function registering(definitions: CheckedDefinition[]): Operation {
  const shared = <T>(valueOf: (definition: CheckedDefinition) => T): T | undefined => {
    const first = definitions[0] && valueOf(definitions[0]);
    return definitions.every((each) => valueOf(each) === first) ? first : undefined;
  };
  return {
    name: 'schedule',
    target: shared(({ deliverTo }) => deliverTo ?? ('subscribers' as const)),
    topic: shared(({ topic }) => topic),
    group: shared(({ job }) => job?.group),
    scheduleKey: shared(({ key }) => key),
    ...(definitions.length !== 1 && { count: definitions.length }),
  };
}

/** A recurring schedule keeps none, since its runs would make one endless trace. */
export function withTrace(doc: ScheduleDocument, trace: Trace): ScheduleDocument {
  return isRecurring(doc.timing) ? doc : { ...doc, trace, traceOf: doc.hash ?? doc.series };
}

export function occurring(name: 'send' | 'fire', doc: ScheduleDocument, trace = ownTrace(doc)): Operation {
  const { _id: scheduleKey, topic, deliverTo, job } = doc;
  return { name, target: deliverTo ?? 'subscribers', topic, cause: { trace }, group: job?.group, scheduleKey };
}

function ownTrace({ trace, traceOf, hash, series }: ScheduleDocument): Trace | undefined {
  return traceOf === (hash ?? series) ? trace : undefined;
}
