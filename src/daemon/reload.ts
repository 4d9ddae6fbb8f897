import { type Stats, unwatchFile, watchFile } from 'node:fs';
import { LIMITS } from '../shared/limits.ts';
import { INPUT_FILES } from '../shared/settings/definitions.ts';
import { loadSettings, type Settings } from '../shared/settings/settings.ts';
import type { Sources } from '../shared/settings/sources.ts';

/** A reload of `credentials` reads only the key and certificate files, under the settings in force. */
export type ReloadOf = 'settings' | 'credentials';

interface Reloadable {
  readonly settings: Settings;
  /** Never throws. After a failure, `settings` are the same as before. */
  reload(load: () => Promise<Settings>, what: ReloadOf): Promise<void>;
}

/** The proxy takes new settings only when it is told to, but a changed key or certificate file by itself. */
export class Reloader {
  readonly #proxy: Reloadable;
  readonly #sources: Sources;
  #watched = new Set<string>();
  /** Each reload waits for the one before, so that an older one cannot finish after a newer one. */
  #lastReload = Promise.resolve();

  constructor(proxy: Reloadable, sources: Sources) {
    this.#proxy = proxy;
    this.#sources = { ...sources, isReload: true };
    this.#watch(inputFilesOf(proxy.settings));
  }

  request(what: ReloadOf): void {
    this.#lastReload = this.#lastReload.then(() => this.#reload(what));
  }

  async stop(): Promise<void> {
    await this.#lastReload;
    this.#watch(new Set());
  }

  async #reload(what: ReloadOf): Promise<void> {
    const { file } = this.#sources;
    const { settingsFile } = this.#proxy.settings;
    const inMemory = what === 'credentials' && file && settingsFile ? new Map([[file, settingsFile]]) : undefined;
    await this.#proxy.reload(() => loadSettings({ ...this.#sources, inMemory }), what);
    this.#watch(inputFilesOf(this.#proxy.settings));
  }

  /** Polling, unlike `fs.watch`, also sees a file that is replaced, or a link that is pointed elsewhere. */
  #watch(paths: Set<string>): void {
    const options = { interval: LIMITS.filePollMs, persistent: false };
    for (const path of this.#watched) if (!paths.has(path)) unwatchFile(path, this.#onChange);
    for (const path of paths) if (!this.#watched.has(path)) watchFile(path, options, this.#onChange);
    this.#watched = paths;
  }

  readonly #onChange = (now: Stats, before: Stats): void => {
    // A pipe, as from `<(command)`, can be read only once.
    if (now.isFile() || before.isFile()) this.request('credentials');
  };
}

const inputFilesOf = ({ values }: Settings) => new Set(INPUT_FILES.flatMap((name) => values[name] ?? []));
