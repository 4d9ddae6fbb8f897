import { contents, entryAt, makeLink, readFile, readLink, rename, writeExactly } from '../system/files.ts';

type Rename = [from: string, to: string];

export const stagedAt = (path: string, turn = ''): string => `${path}.change-new${turn}`;
export const keptAt = (path: string, turn = ''): string => `${path}.change-old${turn}`;

/**
 * A list of renames, for which everything has been written beforehand. So neither going through with it nor going back
 * needs any free space.
 */
export class Switchover {
  readonly #steps: { forward: Rename; back: Rename }[] = [];
  #done = 0;

  /** `write` makes the new file, link or folder. Only a folder takes two renames, and is missing between them. */
  replace(path: string, write: (staged: string) => void): void {
    const [staged, kept, old] = [stagedAt(path), keptAt(path), entryAt(path)];
    write(staged);
    if (!old || old.isDirectory() || entryAt(staged)?.isDirectory()) {
      if (old) this.#steps.push({ forward: [path, kept], back: [kept, path] });
      this.#steps.push({ forward: [staged, path], back: [path, staged] });
      return;
    }
    if (old.isSymbolicLink()) makeLink(kept, readLink(path));
    else writeExactly(kept, contents(old.mode & 0o777, readFile(path)));
    this.#steps.push({ forward: [staged, path], back: [kept, path] });
  }

  /** For a file that an earlier step has made `before`. */
  replaceAgain(path: string, mode: number, before: string, after: string): void {
    const [staged, kept] = [stagedAt(path, '-2'), keptAt(path, '-2')];
    writeExactly(staged, contents(mode, after));
    writeExactly(kept, contents(mode, before));
    this.#steps.push({ forward: [staged, path], back: [kept, path] });
  }

  commit(): void {
    for (const { forward } of this.#steps) {
      rename(...forward);
      this.#done++;
    }
  }

  undo(): void {
    for (const { back } of this.#steps.slice(0, this.#done).reverse()) rename(...back);
    this.#done = 0;
  }
}
