import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import type { Job } from './launchctl.ts';

let program: string | undefined;

/** Puts the stand-in for `launchctl` on a PATH. `close` ends what it has started. */
export class LaunchdDouble {
  readonly #folder = mkdtempSync(join(tmpdir(), 'anka-launchd-'));
  readonly PATH = `${this.#folder}:/usr/bin:/bin`;

  constructor({ hasGui = true, disabled = [] }: { hasGui?: boolean; disabled?: string[] } = {}) {
    const write = (name: string, text = '') => writeFileSync(join(this.#folder, name), text, { mode: 0o755 });
    const entryPoints = [join(import.meta.dirname, 'launchctl.ts')];
    program ??= buildSync({ entryPoints, format: 'cjs', platform: 'node', write: false }).outputFiles[0]?.text;
    write('launchctl.cjs', program);
    write(
      'launchctl',
      `#!/bin/sh\nexec '${process.execPath}' '${this.#folder}/launchctl.cjs' '${this.#folder}' "$@"\n`,
    );
    write('calls');
    if (!hasGui) write('no gui');
    for (const target of disabled) write(`disabled ${encodeURIComponent(target)}`);
  }

  get jobs(): Job[] {
    const names = readdirSync(this.#folder).filter((name) => name.startsWith('job '));
    return names.map((name) => JSON.parse(readFileSync(join(this.#folder, name), 'utf8')));
  }

  /** Each as `verb target -> status`. */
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
