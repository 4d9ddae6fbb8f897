import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import type { Job } from './launchctl.ts';

const launchctl = (folder: string) => `#!/bin/sh
[ "$1" = print ] || exec '${process.execPath}' '${folder}/launchctl.cjs' '${folder}' "$@"
[ -d "${folder}/print/$2" ] || /bin/cat "${folder}/print/$2" || exit 113
`;

let program: string | undefined;

/** Puts the stand-in for `launchctl` on a PATH. `close` ends what it has started. */
export class LaunchdDouble {
  readonly #folder = mkdtempSync(join(tmpdir(), 'anka-launchd-'));
  readonly PATH = `${this.#folder}:/usr/bin:/bin`;

  constructor({ hasGui = true, disabled = [] }: { hasGui?: boolean; disabled?: string[] } = {}) {
    const write = (name: string, text = '') => writeFileSync(join(this.#folder, name), text, { mode: 0o755 });
    const entryPoints = [join(import.meta.dirname, 'launchctl.ts')];
    program ??= buildSync({ entryPoints, bundle: true, format: 'cjs', platform: 'node', write: false }).outputFiles[0]
      ?.text;
    write('launchctl.cjs', program);
    write('launchctl', launchctl(this.#folder));
    write('calls');
    for (const domain of ['system', `user/${process.getuid?.()}`, ...(hasGui ? [`gui/${process.getuid?.()}`] : [])])
      mkdirSync(join(this.#folder, 'print', domain), { recursive: true });
    for (const target of disabled) write(`disabled ${encodeURIComponent(target)}`);
  }

  get jobs(): Job[] {
    const names = readdirSync(this.#folder).filter((name) => name.startsWith('job '));
    return names.map((name) => JSON.parse(readFileSync(join(this.#folder, name), 'utf8')));
  }

  /** Each but `print`, as `verb target -> status`. */
  get calls(): string[] {
    return readFileSync(join(this.#folder, 'calls'), 'utf8').split('\n').filter(Boolean);
  }

  close(): void {
    for (const { supervisor } of this.jobs) {
      try {
        process.kill(-supervisor, 'SIGKILL');
      } catch {
        // It has already ended.
      }
    }
    rmSync(this.#folder, { recursive: true, force: true });
  }
}
