// How a plan differs from what is installed, in words that are safe to print.
import { dirname } from 'node:path';
import type { Health } from '../../../shared/contracts/health.ts';
import { pathsIn } from '../../../shared/os/files.ts';
import { HIDDEN, hideSecrets } from '../../../shared/secrets.ts';
import {
  definitionOf,
  INPUT_FILES,
  masked,
  NAMES,
  type Name,
  type Values,
} from '../../../shared/settings/definitions.ts';
import { VERSION } from '../../../shared/version.ts';
import { compareWithSettingsFile } from '../launchd/service.ts';
import type { CurrentState } from '../state.ts';
import type { Inputs } from './inputs.ts';
import type { Desired } from './plan.ts';
import { type Stored, unknownNamesToDrop } from './stored-settings.ts';

export function listDifferences(desired: Desired, { program, service }: CurrentState): string[] {
  const { layout, installed, stored } = desired;
  const { present, account } = desired.ownership;
  const health = service?.health;
  const lines: string[] = [];
  if (desired.program) lines.push(`version: ${program ? program.version : '(none)'} -> ${VERSION}`);
  if (present?.uid !== account?.uid) lines.push(`account: ${present?.name ?? 'root'} -> ${account?.name ?? 'root'}`);
  if (health && compareWithSettingsFile(layout, health) === 'edited')
    lines.push('settings.env: edited since the service read it');
  if (unknownNamesToDrop(desired).length > 0) lines.push('settings.env: loses the lines that name no setting');
  for (const name of NAMES) {
    if (stored.values[name] !== installed.values[name]) lines.push(describeSetting(name, desired, health));
  }
  return lines.map((line) => hideSecrets(line));
}

function describeSetting(name: Name, desired: Desired, health?: Health): string {
  const { installed, settings, stored } = desired;
  const value = stored.values[name];
  const { isBorrowed, default: fallback } = definitionOf(name);
  const unset = fallback ? `${fallback} (default)` : '(unset)';
  const to = value ? masked(name, value) : unset;
  if (isBorrowed && settings.origins[name] === 'environment') return `${name}: ${to}, carried over from this shell`;
  const from = mayBeMisplacedSecret(name, desired, health) ? HIDDEN : (installed.displayed(name) ?? unset);
  return `${name}: ${from} -> ${to}`;
}

/** The value that is being replaced may be a secret that was pasted in the wrong place. */
function mayBeMisplacedSecret(name: Name, { installed }: Inputs, health?: Health): boolean {
  const old = installed.values[name];
  if (!old) return false;
  if (!definitionOf(name).isSecret && hideSecrets(old, { evenWords: true }) !== hideSecrets(old)) return true;
  // A secret can look like a key's id, so an id is shown only if the service has logged in with it.
  return name.endsWith('_KEY_ID') && !health?.upstreams.some(({ keyId, credential }) => credential && keyId === old);
}

export function unusedFiles({ layout, installed }: Inputs, stored: Stored): string[] {
  const filesNamedBy = (values: Values) => INPUT_FILES.flatMap((name) => values[name] ?? []);
  const stillNamed = filesNamedBy(stored.values);
  // A "path" may be a whole key that was pasted there, which is too long to be looked up. So its folder is listed.
  const exists = (path: string) => pathsIn(dirname(path)).includes(path);
  return [...new Set(filesNamedBy(installed.values))].filter(
    (path) => path.startsWith(`${layout.privateDir}/`) && !stillNamed.includes(path) && exists(path),
  );
}
