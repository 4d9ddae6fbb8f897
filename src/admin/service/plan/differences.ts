// How a plan differs from what is installed, in words that are safe to print.
import type { Health } from '../../../shared/contracts/health.ts';
import { digestSettingsFile } from '../../../shared/installation/in-force.ts';
import { HIDDEN, hideSecrets } from '../../../shared/secrets.ts';
import { definitionOf, masked, NAMES, type Name } from '../../../shared/settings/definitions.ts';
import { SettingsReader } from '../../../shared/settings/sources.ts';
import { VERSION } from '../../../shared/version.ts';
import type { NodeRecord } from '../installed/record.ts';
import type { State } from '../installed/state.ts';
import { compareWithSettingsFile } from '../launchd/service.ts';
import type { Inputs } from './inputs.ts';
import type { Stored } from './stored-settings.ts';

export function listDifferences(
  inputs: Inputs,
  stored: Stored,
  isProgramNew: boolean,
  { version = '(none)', service }: State,
  record: NodeRecord,
): string[] {
  const { layout, installed } = inputs;
  const { present, account } = inputs.ownership;
  const health = service?.health;
  const isEdited = health !== undefined && compareWithSettingsFile(layout, health) === 'edited';
  const inForce = isEdited ? settingsInForce(inputs, health, record) : installed;
  const before = inForce ?? installed;
  const lines: string[] = [];
  if (isProgramNew) lines.push(`version: ${version} -> ${VERSION}`);
  if (present?.uid !== account?.uid) lines.push(`account: ${present?.name ?? 'root'} -> ${account?.name ?? 'root'}`);
  if (!inForce) lines.push('settings.env: edited since the service read it');
  if (stored.droppedNames.length > 0) lines.push('settings.env: loses the lines that name no setting');
  for (const name of NAMES) {
    if (stored.values[name] !== before.values[name]) lines.push(describeSetting(name, before, stored, inputs, health));
  }
  return lines.map((line) => hideSecrets(line));
}

/** Only a command keeps a copy of them, so they are unknown once the service has read an edit at a boot or a SIGHUP. */
function settingsInForce({ layout }: Inputs, health: Health, record: NodeRecord): SettingsReader | undefined {
  const bytes = record.confirmedSettings;
  if (!bytes || digestSettingsFile(record.digestKey, bytes) !== health.inForce?.settings) return undefined;
  const inMemory = new Map([[layout.settings, { bytes, mode: 0o600 }]]);
  return new SettingsReader({ env: {}, file: layout.settings, inMemory });
}

function describeSetting(name: Name, before: SettingsReader, stored: Stored, inputs: Inputs, health?: Health): string {
  const value = stored.values[name];
  const { isBorrowed, default: fallback } = definitionOf(name);
  const unset = fallback ? `${fallback} (default)` : '(unset)';
  const to = value ? masked(name, value) : unset;
  if (isBorrowed && inputs.settings.origins[name] === 'environment')
    return `${name}: ${to}, carried over from this shell`;
  const from = mayBeMisplacedSecret(name, before, health) ? HIDDEN : (before.displayed(name) ?? unset);
  return `${name}: ${from} -> ${to}`;
}

/** The value that is being replaced may be a secret that was pasted in the wrong place. */
function mayBeMisplacedSecret(name: Name, before: SettingsReader, health?: Health): boolean {
  const old = before.values[name];
  if (!old) return false;
  if (!definitionOf(name).isSecret && hideSecrets(old, { evenWords: true }) !== hideSecrets(old)) return true;
  // A secret can look like a key's id, so an id is shown only if the service has logged in with it.
  return name.endsWith('_KEY_ID') && !health?.upstreams.some(({ keyId, credential }) => credential && keyId === old);
}
