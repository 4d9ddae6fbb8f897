import type { Reporter } from '../service/options.ts';
import type { ConnectionResult } from './connecting.ts';

/** Makes what was done to the `anka` CLIs a part of a change's own report. */
export function reportConnection({ changed, differences, warnings }: ConnectionResult, reporter: Reporter): void {
  for (const warning of warnings) reporter.warn(warning);
  reporter.onDifferences(differences);
  if (changed) reporter.onLastingChange();
}
