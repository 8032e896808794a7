// Uses the library while node:test mocks the timers, and must then exit unaided.
import { mock } from 'node:test';
import { childConfig, tellParent } from '../../../scripts/child';
import { useEverythingAndClose } from '../use-everything';

mock.timers.enable();
await tellParent(await useEverythingAndClose({ uri: childConfig<any>().uri }));
