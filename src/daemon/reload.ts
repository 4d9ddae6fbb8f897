import { stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS } from '../shared/limits.ts';
import { INPUT_FILES } from '../shared/settings/definitions.ts';
import { loadSettings, type Settings } from '../shared/settings/settings.ts';
import { SettingsReader, type Sources } from '../shared/settings/sources.ts';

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
  /** The versions of the files in force, as they were before they were last read. */
  #versions = '';
  #isStopped = false;
  /** Each step waits for the one before, so that an older reload cannot finish after a newer one. */
  #lastStep: Promise<void>;

  constructor(proxy: Reloadable, sources: Sources) {
    this.#proxy = proxy;
    this.#sources = { ...sources, isReload: true };
    this.#lastStep = versionsOfFiles(proxy.settings).then((versions) => {
      this.#versions = versions;
    });
    void this.#watchFiles();
  }

  request(what: ReloadOf): void {
    this.#lastStep = this.#lastStep.then(() => this.#reload(what));
  }

  stop(): Promise<void> {
    this.#isStopped = true;
    return this.#lastStep;
  }

  /** Polling, unlike `fs.watch`, also sees a file that is replaced, or a link that is pointed elsewhere. */
  async #watchFiles(): Promise<void> {
    for (;;) {
      await sleep(LIMITS.filePollMs, undefined, { ref: false });
      await this.#lastStep;
      const known = this.#versions;
      const present = await versionsOfFiles(this.#proxy.settings);
      if (this.#isStopped) return;
      // A reload that has ended meanwhile has read the files itself.
      if (present !== known && known === this.#versions) this.request('credentials');
    }
  }

  async #reload(what: ReloadOf): Promise<void> {
    const before = this.#proxy.settings;
    const sources = what === 'settings' ? this.#sources : this.#withFileOf(before);
    const versions = await versionsOfFiles(new SettingsReader(sources));
    await this.#proxy.reload(() => loadSettings(sources), what);
    // A broken file is not read again until it changes.
    if (what === 'credentials' || this.#proxy.settings !== before) this.#versions = versions;
  }

  #withFileOf({ settingsFile }: Settings): Sources {
    const { file } = this.#sources;
    return file && settingsFile ? { ...this.#sources, inMemory: new Map([[file, settingsFile]]) } : this.#sources;
  }
}

async function versionsOfFiles({ values }: Pick<Settings, 'values'>): Promise<string> {
  const paths = INPUT_FILES.flatMap((name) => values[name] ?? []);
  const versions = await Promise.all(paths.map(versionOf));
  return versions.join();
}

function versionOf(path: string): Promise<string> {
  return stat(path).then(
    // A pipe, as from `<(command)`, can be read only once.
    (stats) => (stats.isFile() ? `${stats.ino} ${stats.size} ${stats.ctimeMs}` : ''),
    () => 'unreadable',
  );
}
