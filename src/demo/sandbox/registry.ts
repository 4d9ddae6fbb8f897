import { type Call, Refusal, type Route, readJson } from './http.ts';
import { Layers } from './layers.ts';
import { SandboxServer } from './server.ts';

interface Template {
  id: string;
  versions: { tag: string; layers: string[] }[];
}

/** A simulated registry. Anka does not publish its push and pull routes: all under /registry/sandbox/ are invented. */
export class SandboxRegistry extends SandboxServer {
  readonly layers = new Layers();
  readonly templates = new Map<string, Template>();

  protected routes(): Route[] {
    return [
      [/^GET \/registry\/status$/, () => ({ status: 'Running', version: 'sandbox' })],
      [/^GET \/registry\/(?:v2\/)?vm$/, ({ query }) => this.#list(query.get('id'))],
      [/^DELETE \/registry\/vm$/, ({ query }) => void this.templates.delete(this.#template(query.get('id')).id)],
      [/^POST \/registry\/sandbox\/missing$/, async ({ request }) => this.#missing((await readJson(request)).layers)],
      [/^PUT \/registry\/sandbox\/layers\/([^/]+)$/, ({ name, request }) => this.layers.put(name, request)],
      [/^(?:GET|HEAD) \/registry\/sandbox\/layers\/([^/]+)$/, (call) => this.layers.serve(call)],
      [/^PUT \/registry\/sandbox\/templates\/([^/]+)$/, (call) => this.#commit(call)],
      [/^GET \/registry\/sandbox\/templates\/([^/]+)$/, ({ name }) => this.#template(name).versions.at(-1)],
    ];
  }

  async dispose(): Promise<void> {
    await this.stop();
    this.layers.remove();
  }

  #list(id: string | null): Template | Template[] {
    return id === null ? [...this.templates.values()] : this.#template(id);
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

  async #commit({ name: id, request }: Call): Promise<void> {
    const { tag, layers } = await readJson(request);
    if (this.#missing(layers).length > 0) throw new Refusal(400, 'some layers have not been pushed');
    const template = this.templates.get(id) ?? { id, versions: [] };
    template.versions.push({ tag: String(tag), layers: layers as string[] });
    this.templates.set(id, template);
  }
}
