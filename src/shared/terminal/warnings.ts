// The warnings of this run, for a command's JSON. The build lets all its parts share this one file.
const warnings: string[] = [];

export function rememberWarning(text: string): void {
  warnings.push(text);
}

/** Those since the last call. */
export const takeWarnings = (): string[] => warnings.splice(0);
