import { loadSettings, type Settings } from '../shared/settings/settings.ts';
import { SettingsReader, type Sources } from '../shared/settings/sources.ts';
import { watchCredentialFiles } from './watch.ts';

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
  #stopWatching = () => {};
  /** Each reload waits for the one before, so that an older one cannot finish after a newer one. */
  #lastReload: Promise<void>;

  constructor(proxy: Reloadable, sources: Sources) {
    this.#proxy = proxy;
    this.#sources = { ...sources, isReload: true };
    this.#lastReload = this.#watch(proxy.settings).then((stop) => {
      this.#stopWatching = stop;
    });
  }

  request(what: ReloadOf): void {
    this.#lastReload = this.#lastReload.then(() => this.#reload(what));
  }

  async stop(): Promise<void> {
    await this.#lastReload;
    this.#stopWatching();
  }

  async #reload(what: ReloadOf): Promise<void> {
    const before = this.#proxy.settings;
    const sources = what === 'settings' ? this.#sources : this.#withFileOf(before);
    // The watch begins before the files are read, so that it cannot miss a change.
    const stopNewWatch = await this.#watch(new SettingsReader(sources));
    await this.#proxy.reload(() => loadSettings(sources), what);
    if (this.#proxy.settings === before) {
      stopNewWatch();
    } else {
      this.#stopWatching();
      this.#stopWatching = stopNewWatch;
    }
  }

  #withFileOf({ settingsFile }: Settings): Sources {
    const { file } = this.#sources;
    return file && settingsFile ? { ...this.#sources, inMemory: new Map([[file, settingsFile]]) } : this.#sources;
  }

  #watch({ values }: Pick<Settings, 'values'>): Promise<() => void> {
    return watchCredentialFiles(values, () => this.request('credentials'));
  }
}
