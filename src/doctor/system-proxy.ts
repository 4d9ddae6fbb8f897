// The `anka` CLI follows the Mac's own proxy settings. The proxy does not, so `doctor` compares the two.
import { BlockList } from 'node:net';
import type { Settings } from '../config/settings.ts';
import { findTool, runTool } from '../system/tools.ts';
import { type Finding, fromText } from './findings.ts';

const EXCEPT_LOOPBACK = 'add 127.0.0.1 and localhost to "Bypass proxy settings" in System Settings';

export async function checkSystemProxy(settings: Settings): Promise<Finding[]> {
  const listing = findTool('scutil') && (await runTool('scutil', ['--proxy']).catch(() => undefined))?.output;
  return judgeSystemProxy(listing ?? '', settings).map((text) => fromText('system proxy', 'warning', text));
}

/** Takes the output of `scutil --proxy`. Each result is "problem; remedy". */
export function judgeSystemProxy(listing: string, { values }: Pick<Settings, 'values'>): string[] {
  // Deeper entries belong to single interfaces.
  const field = (name: string) => new RegExp(`^  ${name} : (.*)$`, 'm').exec(listing)?.[1]?.trim();
  const isOn = (kind: string) => field(`${kind}Enable`) === '1';
  const isToldAlready = values.ANKA_PROXY_EGRESS_PROXY ?? values.HTTPS_PROXY ?? values.HTTP_PROXY ?? values.ALL_PROXY;
  const exceptions = [...(/^ {2}ExceptionsList : <array> \{([^}]*)/m.exec(listing)?.[1]?.matchAll(/: (.*)/g) ?? [])];
  const kind = ['HTTPS', 'HTTP'].find(isOn);
  const ifNeeded = 'if a server cannot be reached directly, set ANKA_PROXY_EGRESS_PROXY';
  const warnings: string[] = [];

  if (kind && !isToldAlready)
    warnings.push(
      `this Mac uses a proxy, and the service does not follow that; ${ifNeeded}=http://${field(`${kind}Proxy`)}:${field(`${kind}Port`)}`,
    );
  else if (isOn('SOCKS') && !isToldAlready)
    warnings.push(`this Mac uses a SOCKS proxy, which the service cannot; ${ifNeeded} to an HTTP proxy`);
  if (isOn('ProxyAutoConfig') || isOn('ProxyAutoDiscovery')) {
    const own = isToldAlready ? '' : `, and ${ifNeeded} to the proxy that it returns`;
    warnings.push(
      `this Mac uses a PAC file, which the service does not evaluate; see that it returns DIRECT for 127.0.0.1${own}`,
    );
  }
  if ((isOn('HTTP') || isOn('SOCKS')) && !exceptions.some(([, entry = '']) => coversLoopback(entry.trim())))
    warnings.push(`the anka CLI would send requests for 127.0.0.1 to this Mac's proxy; ${EXCEPT_LOOPBACK}`);
  return warnings;
}

/** macOS also takes `127.*` and `127/8`. */
function coversLoopback(entry: string): boolean {
  if (/^(\*|127(\.0){0,2}(\.\*)+)$/.test(entry)) return true;
  const [, start, bits = '32'] = /^(127(?:\.[01]){0,3})(?:\/([12]?\d|3[0-2]))?$/.exec(entry) ?? [];
  if (!start) return false;
  const network = new BlockList();
  network.addSubnet(`${start}.0.0.0`.split('.').slice(0, 4).join('.'), Number(bits));
  return network.check('127.0.0.1');
}
