// The `anka` CLI follows the Mac's own proxy settings. The proxy does not, so `doctor` compares the two.
import { BlockList } from 'node:net';
import { runTool } from '../../shared/os/tools.ts';
import { Problem } from '../../shared/problem.ts';
import type { Settings } from '../../shared/settings/settings.ts';
import { type Finding, findingOf } from '../checks/findings.ts';

const OWN_PROXIES = ['ANKA_PROXY_EGRESS_PROXY', 'HTTPS_PROXY', 'HTTP_PROXY', 'ALL_PROXY'] as const;
const IF_NEEDED = 'if a server cannot be reached directly, set ANKA_PROXY_EGRESS_PROXY';

export async function checkSystemProxy(settings?: Settings): Promise<Finding[]> {
  // Only a Mac has `scutil`.
  const ran = await runTool('scutil', ['--proxy']).catch(() => undefined);
  const problems = findProxyMismatches(ran?.output ?? '', settings);
  return problems.map((problem) => findingOf('system proxy', 'warning', problem));
}

/** Takes the output of `scutil --proxy`. Without the settings, only the CLI's way to the proxy can be judged. */
export function findProxyMismatches(listing: string, settings?: Pick<Settings, 'values'>): Problem[] {
  if (!settings) return proxiedLoopback(listing);
  const hasOwnProxy = OWN_PROXIES.some((name) => settings.values[name]);
  return [
    ...(hasOwnProxy ? [] : unfollowedProxy(listing)),
    ...unfollowedPacFile(listing, hasOwnProxy),
    ...proxiedLoopback(listing),
  ];
}

/** Only a field at the top level counts. Deeper ones belong to single interfaces. */
function fieldOf(listing: string, name: string): string | undefined {
  return new RegExp(`^  ${name} : (.*)$`, 'm').exec(listing)?.[1]?.trim();
}

const isOn = (listing: string, kind: string) => fieldOf(listing, `${kind}Enable`) === '1';

function unfollowedProxy(listing: string): Problem[] {
  const kind = ['HTTPS', 'HTTP'].find((each) => isOn(listing, each));
  if (kind) {
    const url = `http://${fieldOf(listing, `${kind}Proxy`)}:${fieldOf(listing, `${kind}Port`)}`;
    const problem = 'this Mac uses a proxy, and the service does not follow that';
    return [new Problem('system-proxy', problem, `${IF_NEEDED}=${url}`)];
  }
  if (!isOn(listing, 'SOCKS')) return [];
  const problem = 'this Mac uses a SOCKS proxy, which the service cannot';
  return [new Problem('system-proxy', problem, `${IF_NEEDED} to an HTTP proxy`)];
}

function unfollowedPacFile(listing: string, hasOwnProxy: boolean): Problem[] {
  if (!isOn(listing, 'ProxyAutoConfig') && !isOn(listing, 'ProxyAutoDiscovery')) return [];
  const more = hasOwnProxy ? '' : `, and ${IF_NEEDED} to the proxy that it returns`;
  const problem = 'this Mac uses a PAC file, which the service does not evaluate';
  return [new Problem('system-proxy', problem, `see that it returns DIRECT for 127.0.0.1${more}`)];
}

function proxiedLoopback(listing: string): Problem[] {
  if (!isOn(listing, 'HTTP') && !isOn(listing, 'SOCKS')) return [];
  const list = /^ {2}ExceptionsList : <array> \{([^}]*)/m.exec(listing)?.[1] ?? '';
  const exceptions = [...list.matchAll(/: (.*)/g)].map(([, entry = '']) => entry.trim());
  if (exceptions.some(coversLoopback)) return [];
  const remedy = 'add 127.0.0.1 and localhost to "Bypass proxy settings" in System Settings';
  return [new Problem('system-proxy', "the anka CLI would send requests for 127.0.0.1 to this Mac's proxy", remedy)];
}

/** macOS also takes `127.*` and `127/8`. */
function coversLoopback(entry: string): boolean {
  if (/^(\*|127(\.0){0,2}(\.\*)+)$/.test(entry)) return true;
  const [, start, bits = '32'] = /^(127(?:\.[01]){0,3})(?:\/([12]?\d|3[0-2]))?$/.exec(entry) ?? [];
  if (!start) return false;
  const fourParts = `${start}.0.0.0`.split('.').slice(0, 4).join('.');
  const network = new BlockList();
  network.addSubnet(fourParts, Number(bits));
  return network.check('127.0.0.1');
}
