// Some changes take several renames, between which the service could not start: replacing a folder, or replacing the
// program together with the plist's path to Node. A temporary plist, the bridge, is in place during those renames.
// It names finished copies that no rename touches.
import { basename } from 'node:path';
import type { Layout } from '../../../shared/installation/layout.ts';

/** The copy of the private folder, during a change of account. */
export const bridgeFolder = ({ privateDir }: Layout): string => `${privateDir}.bridge`;

const PROGRAM = '/anka-auth-proxy/program/';
const PRIVATE = '/anka-auth-proxy/private/';
const BRIDGED_PRIVATE = '/anka-auth-proxy/private.bridge/';

export function toBridge(plist: string, programFolder: string | undefined, isHandover: boolean): string {
  let bridge = plist;
  if (programFolder) bridge = bridge.replaceAll(PROGRAM, `/anka-auth-proxy/programs/${basename(programFolder)}/`);
  if (isHandover) bridge = bridge.replaceAll(PRIVATE, BRIDGED_PRIVATE);
  return bridge;
}

export function fromBridge(plist: string): string {
  return plist.replace(/\/anka-auth-proxy\/programs\/[^/]+\//g, PROGRAM).replaceAll(BRIDGED_PRIVATE, PRIVATE);
}
