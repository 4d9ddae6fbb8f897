// The last link: whether this account's `anka` CLI points at the proxy.

import { environment } from '../config/environment.ts';
import type { Address } from '../config/values.ts';
import { codeOf } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { addressOf, isLoopback, localUrl } from '../net/addresses.ts';
import { isObject, parseEnvelope } from '../net/envelope.ts';
import { asRoot } from '../system/rights.ts';
import { runProgram } from '../system/tools.ts';
import type { Finding } from './findings.ts';

/** The second is the spelling from CLI 3.9.0 on. */
const LISTINGS = [
  ['registry', 'list-repos'],
  ['registry', '--list'],
];

interface Registry {
  name: string;
  url: string;
  isDefault: boolean;
}

/** Never a failure: jobs may name the proxy on each command, and the CLI's replies differ between versions. */
export async function checkAnkaCli(listener: Address): Promise<Finding[]> {
  const check = 'anka CLI';
  const registries = await listRegistries();
  if (typeof registries === 'string') return [{ check, result: 'skipped', detail: registries }];

  const isProxy = ({ url }: Registry) => {
    const { host, port } = URL.canParse(url) ? addressOf(new URL(url)) : { host: '', port: 0 };
    return url.startsWith('http://') && port === listener.port && (isLoopback(host) || host === listener.host);
  };
  const { ANKA_REGISTRY: named, SUDO_USER: sudoer } = environment;
  const inUse = named
    ? (registries.find(({ name }) => name === named) ?? { name: 'ANKA_REGISTRY', url: named, isDefault: false })
    : registries.find(({ isDefault }) => isDefault);
  const whose = sudoer ? `root's CLI (that of ${sudoer} has its own list)` : "this account's CLI";
  if (inUse && isProxy(inUse)) return [{ check, result: 'ok', detail: `${whose} uses the proxy` }];

  const known = registries.find(isProxy);
  const commands = known
    ? `\`anka registry set ${/^[\w.-]+$/.test(known.name) ? known.name : 'NAME'}\``
    : `\`anka registry add proxy ${localUrl(listener)}\` and \`anka registry set proxy\``;
  const target = inUse && URL.canParse(inUse.url) ? new URL(inUse.url).origin : 'no known registry';
  return [
    {
      check,
      result: 'warning',
      detail: `${whose} uses ${target}, not the proxy`,
      remedy: `${named ? 'unset ANKA_REGISTRY, and ' : ''}run ${commands}`,
    },
  ];
}

/** Runs what the caller's shell would run, with the caller's own rights. Otherwise says why that told nothing. */
async function listRegistries(): Promise<Registry[] | string> {
  const env = Object.fromEntries(
    Object.entries(environment).filter(([name]) => !/^ANKA_(API_KEY|ROOT_TOKEN|PROXY_)/.test(name)),
  );
  for (const args of LISTINGS) {
    const ran = await asRoot(() =>
      runProgram('anka', ['--machine-readable', ...args], LIMITS.ankaCliMs, { env }),
    ).catch((error: Error) => error);
    if (ran instanceof Error) return codeOf(ran) === 'ENOENT' ? 'not on the PATH' : ran.message;
    const { status, body } = parseEnvelope(ran.output) ?? {};
    if (
      status === 'OK' &&
      Array.isArray(body) &&
      body.every((entry) => isObject(entry) && typeof entry.url === 'string')
    )
      return body.map(({ name, url, default: isDefault }) => ({
        name: String(name),
        url,
        isDefault: isDefault === true,
      }));
  }
  return 'its list of registries has a form that is not known';
}
