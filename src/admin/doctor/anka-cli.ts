// Checks whether the caller's `anka` CLI points at the proxy.
import { messageOf } from '../../shared/failure.ts';
import { environment } from '../../shared/settings/environment.ts';
import type { Address } from '../../shared/settings/values.ts';
import { type CliAccount, cliAccounts, ownUid } from '../anka-cli/accounts.ts';
import { listRegistries } from '../anka-cli/cli.ts';
import { pointsAt, shownUrl } from '../anka-cli/proxy-entry.ts';
import type { Finding } from '../checks/findings.ts';

const check = 'anka CLI';

/** Never a failure: jobs may name the proxy on each command, and the CLI's replies differ between versions. */
export async function checkAnkaCli(listener: Address): Promise<Finding[]> {
  try {
    const accounts = await cliAccounts();
    const findings = await Promise.all(accounts.map((account) => checkAccount(account, listener).catch(skipped)));
    // A missing CLI is reported once, and not for each account.
    return findings.filter(({ detail }, index) => detail !== findings[index - 1]?.detail);
  } catch (error) {
    return [skipped(error)];
  }
}

const skipped = (error: unknown): Finding => ({ check, result: 'skipped', detail: messageOf(error) });

async function checkAccount(account: CliAccount, listener: Address): Promise<Finding> {
  // The variable holds either a name from the list or a URL.
  const override = account.uid === ownUid() ? environment.ANKA_REGISTRY : undefined;
  const registries = await listRegistries(account);
  const url = registries.find(({ name, isDefault }) => (override ? name === override : isDefault))?.url ?? override;
  const uses = `the CLI of ${account.name} uses`;
  if (pointsAt(url, listener)) return { check, result: 'ok', detail: `${uses} the proxy` };

  const detail = `${uses} ${url ? shownUrl(url) : 'no known registry'}, not the proxy`;
  const connect = `run \`${ownUid() === 0 ? 'sudo ' : ''}anka-auth-proxy connect\``;
  return { check, result: 'warning', detail, remedy: override ? `unset ANKA_REGISTRY, and ${connect}` : connect };
}
