// The servers that some settings name, and what the running service says about each.
import type { Credential } from '../../../shared/auth/credential.ts';
import type { Service } from '../../../shared/auth/login.ts';
import { type Health, isServing, subjectOf, type UpstreamHealth } from '../../../shared/contracts/health.ts';
import { digestLogins } from '../../../shared/installation/in-force.ts';
import type { Settings } from '../../../shared/settings/settings.ts';
import { serverName } from '../../../shared/settings/values.ts';

export interface Server {
  /** Such as `registry https://anka.example.com:8089`. */
  name: string;
  service: Service;
  url: URL;
  credential: Credential;
  /** Unknown for a key that a command gives, and that no setting names. */
  keyId?: string;
  hasKeyCommand: boolean;
  loginDigest: string;
}

export function serversOf({ services }: Settings, digestKey: string): Server[] {
  const logins = digestLogins(digestKey, services);
  return services.flatMap(({ service, urls, credential }) => {
    const key = credential.kind === 'key' ? credential : undefined;
    const keyId = key?.statedId ?? key?.loaded?.id;
    const login = {
      service,
      credential,
      keyId,
      hasKeyCommand: key?.command !== undefined,
      loginDigest: logins[service] ?? '',
    };
    return urls.map((url) => ({ ...login, url, name: subjectOf({ service, url: serverName(url) }) }));
  });
}

export function upstreamAt({ name }: Pick<Server, 'name'>, health?: Health): UpstreamHealth | undefined {
  return health?.upstreams.find((upstream) => subjectOf(upstream) === name);
}

/** The service serves from this server, with whatever login. */
export function isInUse(server: Server, health?: Health): boolean {
  const upstream = upstreamAt(server, health);
  return upstream !== undefined && isServing(upstream);
}

/** The service has this login at this server, whether or not that works. */
export function usesLogin(server: Server, health?: Health): boolean {
  const upstream = upstreamAt(server, health);
  if (!upstream || upstream.pendingCredentials) return false;
  return health?.inForce?.logins?.[server.service] === server.loginDigest;
}
