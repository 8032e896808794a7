import { checkText, describe } from '../../base/checks';
import { clientError } from '../client-errors';
import type { AccessRequest, EventsSchemaOptions } from './types';

/** Calls the application's `authorize`, and turns a refusal into a `FORBIDDEN` error. */
export class Access {
  constructor(private readonly authorize: EventsSchemaOptions['authorize']) {}

  async allows(request: AccessRequest, context: unknown): Promise<boolean> {
    const { authorize } = this;
    return (await authorize(request, context)) === true;
  }

  /** For a topic that the client has named. */
  async requireForTopic(request: AccessRequest, context: unknown): Promise<void> {
    const { action, topic } = request;
    if (action !== 'preview') checkText('topic', topic);
    if (await this.allows(request, context)) return;
    throw forbidden(action, action === 'preview' ? 'cron expressions' : describe(topic));
  }

  /** For a schedule that the client has named by its key. The error does not reveal the schedule's topic. */
  async requireForKey(
    action: AccessRequest['action'],
    { key, topic }: { key: string; topic: string },
    context: unknown,
  ): Promise<void> {
    if (!(await this.allows({ action, topic }, context))) throw forbidden(action, `the key ${describe(key)}`);
  }
}

function forbidden(action: string, subject: string): Error {
  return clientError('FORBIDDEN', `You do not have the permission "${action}" for ${subject}.`);
}
