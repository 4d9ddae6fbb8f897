import { definitionOf, NAMES } from '../config/definitions.ts';
import type { Settings } from '../config/settings.ts';
import { SettingsError } from '../config/sources.ts';
import type { Address } from '../config/values.ts';
import { checkGrants } from '../gate/accounts.ts';
import { readHealth } from '../ops/health-client.ts';
import { describeFailure, type RecentFailure } from '../ops/recent-failures.ts';
import { checkAnkaCli } from './anka-cli.ts';
import { type Finding, fromText } from './findings.ts';
import { checkKey, checkListeners } from './local-checks.ts';
import { checkSystemProxy } from './system-proxy.ts';
import { checkUpstream } from './upstream-checks.ts';

export interface Subject {
  load(): Promise<Settings>;
  file?: string;
  /** The file is the installed service's. */
  isOfService: boolean;
  /** Where a running proxy may answer. */
  ops(): [Address, ...Address[]];
}

/** Checks each link from the settings to the listeners. */
export async function examine({ load, file, isOfService, ops }: Subject): Promise<Finding[]> {
  let settings: Settings;
  try {
    settings = await load();
  } catch (error) {
    if (!(error instanceof SettingsError)) throw error;
    return [
      ...error.problems.map((text) => aboutSettings('failed', text)),
      ...error.warnings.map((text) => aboutSettings('warning', text)),
    ];
  }

  const services = await Promise.all(
    settings.services.map(async (service) => {
      const key = await checkKey(service, settings);
      if (key.some(({ result }) => result === 'failed')) return key;
      return [key, ...(await Promise.all(service.urls.map((url) => checkUpstream(service, url, settings))))].flat();
    }),
  );
  const health = await readHealth(...ops()).catch(() => undefined);
  return [
    { check: 'settings', result: 'ok', detail: file ? `read from ${file}` : 'read from flags and the environment' },
    ...[...settings.warnings, ...(isOfService ? onlyInShell(settings) : [])].map((text) =>
      aboutSettings('warning', text),
    ),
    ...(await checkGrants(settings)).map((text) => fromText('accounts', 'failed', text)),
    ...(await checkSystemProxy(settings)),
    ...services.flat(),
    ...(await checkListeners(settings, health)),
    ...(health?.recentFailures ?? []).map(aboutFailure),
    ...(settings.listen.registry ? await checkAnkaCli(settings.listen.registry) : []),
  ];
}

function aboutFailure(failure: RecentFailure): Finding {
  const remedy = `see \`anka-auth-proxy logs --since 15m\`${failure.by === 'server' ? ", and the server's own log" : ''}`;
  return { check: 'recent requests', result: 'warning', detail: describeFailure(failure), remedy };
}

function aboutSettings(result: Finding['result'], text: string): Finding {
  const finding = fromText('settings', result, text);
  return { ...finding, remedy: finding.remedy || 'correct it; see docs/settings.md' };
}

/** What makes these checks pass must not be something that the service lacks. */
function onlyInShell({ origins }: Settings): string[] {
  return NAMES.filter((name) => definitionOf(name).isBorrowed && origins[name] === 'environment').map(
    (name) =>
      `${name} comes from this shell, which the service does not see; \`anka-auth-proxy install\` carries it over`,
  );
}
