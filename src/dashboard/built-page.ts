// This is the form for running from source. In dist/, tsdown.config.ts puts the finished page in this module's place.
import { CachedPromise } from '../base/async';
import { type BuiltPage, buildPage } from './build-page';
import folder from './page-folder.cjs';

const page = new CachedPromise(() => buildPage(folder));

export function loadPage(): Promise<BuiltPage> {
  return page.get();
}
