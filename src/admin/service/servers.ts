// The servers that the desired settings name, and what the running service says about each.
import type { Credential, Service } from '../../shared/auth/login.ts';
import { type Health, subjectOf, type UpstreamHealth } from '../../shared/contracts/health.ts';
import type { SettingsDigests } from '../../shared/installation/in-force.ts';
import type { Settings } from '../../shared/settings/settings.ts';
import { serverName } from '../../shared/settings/values.ts';

export interface Server {
  /** Such as `registry https://anka.example.com:8089`. */
  name: string;
  service: Service;
  url: URL;
  credential: Credential;
  loginDigest: string;
}

export function serversOf({ services }: Settings, logins: SettingsDigests['logins']): Server[] {
  return services.flatMap(({ service, urls, credential }) =>
    urls.map((url) => {
      const name = subjectOf({ service, url: serverName(url) });
      return { name, service, url, credential, loginDigest: logins[service] ?? '' };
    }),
  );
}

export function upstreamAt({ name }: Server, health: Health | undefined): UpstreamHealth | undefined {
  return health?.upstreams.find((upstream) => subjectOf(upstream) === name);
}

/** True if the service says that it uses the desired login at this server, whether or not that works. */
export function usesLogin(server: Server, health: Health | undefined): boolean {
  const upstream = upstreamAt(server, health);
  return (
    upstream !== undefined &&
    !upstream.pendingCredentials &&
    health?.inForce?.logins?.[server.service] === server.loginDigest
  );
}

/**
 * Like `usesLogin`, but for a service that has no digests it compares the key's id. That is only a guess, so it serves
 * to judge a trial that has failed, and never to skip one.
 */
export function seemsToUseLogin(server: Server, health: Health | undefined, changesLogin: boolean): boolean {
  if (health?.inForce?.logins) return usesLogin(server, health);
  const upstream = upstreamAt(server, health);
  const keyId = server.credential.kind === 'key' ? server.credential.id : null;
  return upstream !== undefined && !upstream.pendingCredentials && upstream.keyId === keyId && !changesLogin;
}
