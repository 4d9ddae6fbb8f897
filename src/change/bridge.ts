// A folder cannot be replaced by one rename, and neither can a program together with the plist's path to its Node. While
// that happens the plist is a bridge: it names finished copies that no rename touches, so the service can always start.
import { basename } from 'node:path';
import type { Layout } from '../config/layout.ts';

/** The copy of the private folder, during a change of account. */
export const bridgeFolder = ({ secrets }: Layout): string => `${secrets}.bridge`;

export function toBridge(plist: string, program: string | undefined, isHandover: boolean): string {
  return plist
    .replaceAll('/anka-auth-proxy/program/', (usual) =>
      program ? `/anka-auth-proxy/programs/${basename(program)}/` : usual,
    )
    .replaceAll('/anka-auth-proxy/private/', (usual) => (isHandover ? '/anka-auth-proxy/private.bridge/' : usual));
}

export function fromBridge(plist: string): string {
  return plist.replace(/\/anka-auth-proxy\/(?:(program)s\/[^/]+|(private)\.bridge)\//g, '/anka-auth-proxy/$1$2/');
}
