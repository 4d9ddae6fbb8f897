// The last step: whether the caller's `anka` CLI points at the proxy.

import { messageOf } from '../../shared/failure.ts';
import { environment } from '../../shared/settings/environment.ts';
import type { Address } from '../../shared/settings/values.ts';
import { type CliAccount, cliAccounts } from '../anka-cli/accounts.ts';
import { AnkaCli } from '../anka-cli/cli.ts';
import { pointsAt } from '../anka-cli/proxy-entry.ts';
import { defaultOf, type Registry, shownUrl } from '../anka-cli/registries.ts';
import type { Finding } from '../checks/findings.ts';

const check = 'anka CLI';

/** Never a failure: jobs may name the proxy on each command, and the CLI's replies differ between versions. */
export async function checkAnkaCli(listener: Address): Promise<Finding[]> {
  try {
    const accounts = await cliAccounts();
    const findings = await Promise.all(accounts.map((account) => checkAccount(account, listener).catch(skipped)));
    // A missing CLI is the same news for each account.
    return findings.filter(({ detail }, index) => detail !== findings[index - 1]?.detail);
  } catch (error) {
    return [skipped(error)];
  }
}

const skipped = (error: unknown): Finding => ({ check, result: 'skipped', detail: messageOf(error) });

async function checkAccount(account: CliAccount, listener: Address): Promise<Finding> {
  const override = account.isOwn ? environment.ANKA_REGISTRY : undefined;
  const inUse = registryInUse(await new AnkaCli(account).registries(), override);
  const whose = `the CLI of ${account.name}`;
  if (inUse && pointsAt(inUse, listener)) return { check, result: 'ok', detail: `${whose} uses the proxy` };

  const detail = `${whose} uses ${inUse ? shownUrl(inUse.url) : 'no known registry'}, not the proxy`;
  const command = `${process.getuid?.() === 0 ? 'sudo ' : ''}anka-auth-proxy connect`;
  return {
    check,
    result: 'warning',
    detail,
    remedy: `${override ? 'unset ANKA_REGISTRY, and ' : ''}run \`${command}\``,
  };
}

/** ANKA_REGISTRY holds either a name from the list or a URL. */
function registryInUse(registries: Registry[], override?: string): Registry | undefined {
  if (!override) return defaultOf(registries);
  return registries.find(({ name }) => name === override) ?? { name: override, url: override };
}
