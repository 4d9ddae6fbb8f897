import { statfsSync } from 'node:fs';
import { Refusal, type Route, readJson } from './http.ts';
import { Layers } from './layers.ts';
import { SandboxServer } from './server.ts';

interface Template {
  id: string;
  arch: string;
  versions: { tag: string; layers: string[] }[];
}

/** A simulated registry. Anka does not publish its push and pull routes: all under /registry/sandbox/ are invented. */
export class SandboxRegistry extends SandboxServer {
  readonly layers = new Layers();
  readonly templates = new Map<string, Template>();

  protected readonly routes: Route[] = [
    ...this.auth.routes('/v1/apikey'),
    { pattern: /^GET \/registry\/status$/, needs: 'any', handle: () => ({ status: 'Running', version: 'sandbox' }) },
    {
      pattern: /^GET \/registry\/(?:vm|v2\/vm|vm\/info)$/,
      needs: 'list_vms',
      handle: ({ query }) => (query.has('id') ? this.#template(query.get('id')) : [...this.templates.values()]),
    },
    {
      pattern: /^DELETE \/registry\/vm$/,
      needs: 'delete_vm',
      handle: ({ query }) => {
        this.templates.delete(this.#template(query.get('id')).id);
      },
    },
    {
      pattern: /^DELETE \/registry\/revert$/,
      needs: 'revert',
      handle: ({ query }) => {
        this.#template(query.get('id')).versions.pop();
      },
    },
    {
      pattern: /^PUT \/registry\/vm\/arch$/,
      needs: 'push_vm',
      handle: async ({ request }) => {
        const { id, arch } = await readJson(request);
        this.#template(id).arch = String(arch);
      },
    },
    {
      pattern: /^GET \/registry\/disk$/,
      needs: 'get_disk_info',
      handle: () => {
        const { bsize, blocks, bavail } = statfsSync(this.layers.folder);
        return { total: blocks * bsize, free: bavail * bsize };
      },
    },

    {
      pattern: /^POST \/registry\/sandbox\/missing$/,
      needs: 'head_push_vm',
      handle: async ({ request }) => this.#missing((await readJson(request)).layers),
    },
    {
      pattern: /^PUT \/registry\/sandbox\/layers\/([^/]+)$/,
      needs: 'push_vm',
      handle: ({ name, request }) => this.layers.put(name, request),
    },
    {
      pattern: /^PUT \/registry\/sandbox\/templates\/([^/]+)$/,
      needs: 'push_vm',
      handle: async ({ name, request }) => this.#commit(name, await readJson(request)),
    },
    {
      pattern: /^GET \/registry\/sandbox\/templates\/([^/]+)$/,
      needs: 'pull_vm',
      handle: ({ name }) => this.#template(name).versions.at(-1),
    },
    {
      pattern: /^(?:GET|HEAD) \/registry\/sandbox\/layers\/([^/]+)$/,
      needs: 'download_vm',
      handle: (call) => this.layers.serve(call),
    },
  ];

  async dispose(): Promise<void> {
    await this.stop();
    this.layers.remove();
  }

  #template(id: unknown): Template {
    const template = this.templates.get(String(id));
    if (!template) throw new Refusal(404, 'no such template');
    return template;
  }

  #missing(layers: unknown): string[] {
    if (!Array.isArray(layers)) throw new Refusal(400, 'layers is required');
    return layers.map(String).filter((name) => !this.layers.byName.has(name));
  }

  #commit(id: string, { tag, layers }: Record<string, unknown>): void {
    if (this.#missing(layers).length > 0) throw new Refusal(400, 'some layers have not been pushed');
    const template = this.templates.get(id) ?? { id, arch: 'arm64', versions: [] };
    template.versions.push({ tag: String(tag), layers: layers as string[] });
    this.templates.set(id, template);
  }
}
