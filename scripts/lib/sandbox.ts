// The demo's simulated servers, with what only the tests ask of Anka: the root token, keys' routes and permissions.
import { createPublicKey, randomBytes } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import type { TLSSocket } from 'node:tls';
import { Authority } from '../../src/demo/sandbox/authority.ts';
import { SandboxController as DemoController } from '../../src/demo/sandbox/controller.ts';
import { Refusal, type Route, readJson } from '../../src/demo/sandbox/http.ts';
import { SandboxRegistry as DemoRegistry } from '../../src/demo/sandbox/registry.ts';

/** The permission that a request needs. Any valid credential will do for the rest. */
const PERMISSIONS: [RegExp, string][] = [
  [/^GET \/registry\/(v2\/)?vm\b/, 'list_vms'],
  [/^GET \/registry\/disk\b/, 'get_disk_info'],
  [/^DELETE \/registry\/vm\b/, 'delete_vm'],
  [/^POST \/registry\/sandbox\/missing/, 'head_push_vm'],
  [/^PUT \/registry\/sandbox\//, 'push_vm'],
  [/^GET \/registry\/sandbox\/templates\//, 'pull_vm'],
  [/^(GET|HEAD) \/registry\/sandbox\/layers\//, 'download_vm'],
];

class FullAuthority extends Authority {
  /** When this is false, there are no TAP routes, and no credential is asked for. */
  enabled = true;
  tapEnabled = true;
  /** As with an Enterprise licence, any key may manage keys. */
  keysAreOpen = false;
  rootToken = randomBytes(12).toString('hex');
  /** Each group's permissions. A key in none of them may do everything, as without an Enterprise Plus licence. */
  readonly groups = new Map<string, string[]>();

  constructor(readonly keysPath: string) {
    super();
  }

  override authorize(request: IncomingMessage): void {
    const header = request.headers.authorization;
    if (!this.enabled || header === `Basic ${btoa(`root:${this.rootToken}`)}`) return;
    const hasCertificate = !header && (request.socket as TLSSocket).authorized;
    const groups = hasCertificate ? [] : this.keyOf(request).groups;
    if (!this.#permits(groups, request)) throw new Refusal(403, 'Forbidden');
  }

  override routes(): Route[] {
    const keys = (method: string) => new RegExp(`^${method} ${this.keysPath}$`);
    return [
      ...(this.enabled && this.tapEnabled ? super.routes() : []),
      [keys('GET'), ({ query }) => this.#list(query.get('id'))],
      [keys('POST'), async ({ request }) => this.#create(await readJson(request))],
      [keys('DELETE'), async ({ request }) => this.#delete(await readJson(request))],
    ];
  }

  #permits(groups: string[], { method, url = '' }: IncomingMessage): boolean {
    if (url.startsWith(this.keysPath)) return this.keysAreOpen;
    const [, needed] = PERMISSIONS.find(([pattern]) => pattern.test(`${method} ${url}`)) ?? [];
    const isLimited = groups.some((group) => this.groups.has(group));
    return !needed || !isLimited || groups.some((group) => this.groups.get(group)?.includes(needed));
  }

  #list(wanted: string | null): object[] {
    return [...this.keys]
      .filter(([id]) => wanted === null || wanted === id)
      .map(([id, { groups, expiresAt }]) => ({ id, groups, expiration: new Date(expiresAt) }));
  }

  #create({ id, ttl, groups, publicKey }: Record<string, unknown>): void {
    if (typeof id !== 'string' || !Number.isInteger(ttl) || !Array.isArray(groups) || !publicKey)
      throw new Refusal(400, 'id, ttl, groups and publicKey are required');
    if (this.keys.has(id)) throw new Refusal(409, 'api key already exists');
    const key = createPublicKey({ key: Buffer.from(String(publicKey), 'base64'), format: 'der', type: 'spki' });
    this.addKey(id, key, groups.map(String), Number(ttl) * 1000);
  }

  #delete({ id }: Record<string, unknown>): void {
    this.keyNamed(id);
    this.keys.delete(String(id));
  }
}

export class SandboxRegistry extends DemoRegistry {
  override readonly auth = new FullAuthority('/v1/apikey');

  protected override routes(): Route[] {
    return [...super.routes(), [/^GET \/registry\/disk$/, () => ({ total: 2 ** 40, free: 2 ** 39 })]];
  }
}

export class SandboxController extends DemoController {
  override readonly auth = new FullAuthority('/api/v1/apikey');

  protected override routes(): Route[] {
    return [
      ...super.routes(),
      [
        /^(?:GET|HEAD) \/pkg\/(AnkaAgent(?:Arm)?\.pkg)$/,
        ({ response, name }) => response.end(`a stand-in for ${name}\n`),
      ],
    ];
  }
}
