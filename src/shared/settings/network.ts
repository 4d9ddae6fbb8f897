// How servers are reached: through which proxy, trusting whom, and with which certificate.

import type { SecureContext } from 'node:tls';
import type { NetworkSettings, TlsSettings } from '../net/connector.ts';
import type { Egress, EgressSettings } from '../net/egress.ts';
import { systemCertificates } from '../os/trust-store.ts';
import { readCertificates, readIdentity } from './certificates.ts';
import type { Name } from './definitions.ts';
import type { SettingsReader } from './sources.ts';

const EXTRA_CA_SETTINGS = ['NODE_EXTRA_CA_CERTS', 'SSL_CERT_FILE', 'CURL_CA_BUNDLE'] as const;

type Tls = typeof import('node:tls') & { getCACertificates?(type: 'default'): string[] };

export async function readNetwork(reader: SettingsReader): Promise<NetworkSettings> {
  return { tls: await readTls(reader), egress: readEgress(reader) };
}

function readEgress(reader: SettingsReader): EgressSettings {
  const forced = reader.get('ANKA_PROXY_EGRESS_PROXY');
  if (forced === 'none') return {};
  if (forced) return { forced: { setting: 'ANKA_PROXY_EGRESS_PROXY', value: forced } };
  const firstOf = (...names: Name[]): Egress | undefined =>
    names.map((setting) => ({ setting, value: reader.values[setting] ?? '' })).find(({ value }) => value);
  const http = firstOf('HTTP_PROXY', 'ALL_PROXY');
  const https = firstOf('HTTPS_PROXY', 'ALL_PROXY');
  return { conventional: { http, https, exceptions: reader.values.NO_PROXY } };
}

async function readTls(reader: SettingsReader): Promise<TlsSettings> {
  const rejectUnauthorized = !reader.get('ANKA_PROXY_SKIP_TLS_VERIFICATION');
  const own = (await readCertificates(reader, 'ANKA_PROXY_CA_FILE'))?.map(String);
  if (!rejectUnauthorized) {
    const problem =
      'ANKA_PROXY_SKIP_TLS_VERIFICATION is on: ANYONE ON THE NETWORK CAN POSE AS THE SERVER AND TAKE THE SESSION';
    const remedy = own ? 'turn it off, so that ANKA_PROXY_CA_FILE counts' : 'set ANKA_PROXY_CA_FILE instead';
    reader.warn('risky', problem, remedy);
  }
  const extra: string[] = [];
  for (const name of EXTRA_CA_SETTINGS) extra.push(...((await readCertificates(reader, name)) ?? []).map(String));
  const identity = await readIdentity(reader);
  if (identity) {
    const { createSecureContext } = await import('node:tls');
    reader.check('ANKA_PROXY_CERT_FILE or ANKA_PROXY_KEYSTORE_FILE is refused by OpenSSL:', () =>
      createSecureContext(identity),
    );
  }

  const contexts: { server?: SecureContext; proxy?: SecureContext } = {};
  const settings: TlsSettings = {
    rejectUnauthorized,
    hasCaFile: own !== undefined,
    // TLS is loaded only when it is needed, which keeps a proxy for plain HTTP small.
    async contextFor(peer) {
      const tls: Tls = await import('node:tls');
      settings.lacksSystemStore = !own && process.platform === 'darwin' && !tls.getCACertificates;
      contexts[peer] ??= tls.createSecureContext({
        // Only a server is shown the client certificate, and only a server is checked against the CA file alone.
        ...(peer === 'server' && identity),
        ca: peer === 'server' && own ? own : await widelyTrusted(tls, [...extra, ...(own ?? [])]),
        // As in curl, an issuing CA is enough, without the root above it.
        allowPartialTrustChain: true,
      });
      return contexts[peer];
    },
  };
  return settings;
}

/** Node's CAs and the system's. Undefined leaves the choice to Node, where nothing could be added to it. */
async function widelyTrusted(tls: Tls, extra: string[]): Promise<string[] | undefined> {
  const system = await systemCertificates();
  if (system.length + extra.length === 0) return undefined;
  return [...new Set([...(tls.getCACertificates?.('default') ?? tls.rootCertificates), ...system, ...extra])];
}
