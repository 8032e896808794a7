// Uses the library while node:test mocks the timers, and must then exit unaided.
import { mock } from 'node:test';
import { childConfig, tellParent } from '../../../scripts/child';

const { uri, isEarly } = childConfig<any>();
if (isEarly) mock.timers.enable();
const { useEverythingAndClose } = await import('../use-everything');
if (!isEarly) mock.timers.enable();
await tellParent(await useEverythingAndClose({ uri }));
