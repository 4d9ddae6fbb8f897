// Where the health of a running proxy may be found.

import { type Layout, readServiceJson, type ServiceJson } from '../shared/installation/layout.ts';
import type { Name } from '../shared/settings/definitions.ts';
import { SettingsReader } from '../shared/settings/sources.ts';
import { type Address, listenAddress } from '../shared/settings/values.ts';

/** The likeliest first. */
export type OpsAddresses = [Address, ...Address[]];

/** A flag or a variable gives the setting. */
export const isOverridden = ({ origins }: SettingsReader, name: Name): boolean => (origins[name] ?? 'file') !== 'file';

/** Works without the right to read the installed settings. */
export function opsAddressesOfService(layout: Layout): OpsAddresses {
  return opsAddresses(new SettingsReader({ env: {}, file: layout.settings }), readServiceJson(layout));
}

/**
 * A flag or a variable names the one address to ask. Otherwise `service.json` comes first, because it has the
 * address on which the service was started, while a new one in the settings file may still wait for a restart.
 */
export function opsAddresses(reader: SettingsReader, { opsListen, formerOpsListen }: ServiceJson): OpsAddresses {
  const stated = reader.get('ANKA_PROXY_OPS_LISTEN');
  if (isOverridden(reader, 'ANKA_PROXY_OPS_LISTEN') || !opsListen) return [stated];

  const addresses: OpsAddresses = [listenAddress(opsListen)];
  if (formerOpsListen) addresses.push(listenAddress(formerOpsListen));
  // Without the file, `stated` is only the default, where another proxy may answer.
  const isKnown = addresses.some(({ host, port }) => host === stated.host && port === stated.port);
  if (reader.settingsFile && !isKnown) addresses.push(stated);
  return addresses;
}
