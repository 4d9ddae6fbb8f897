import { entryAt } from '../system/files.ts';
import { type ChangeFlags, installedLayout, installedSources, printResult, runChange } from './changing.ts';

export function run(options: ChangeFlags): Promise<number> {
  return runChange(options, () => {
    const layout = installedLayout(options);
    const request = () => {
      if (!entryAt(layout.plist)) throw new Error('the service has been removed; run `anka-auth-proxy install`');
      return { layout, sources: installedSources(layout) };
    };
    return { layout, mode: 'restart', request, describe: printResult };
  });
}
