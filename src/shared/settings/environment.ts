export type Environment = Readonly<Record<string, string | undefined>>;

/** The one place where the process's environment is read. */
export const environment: Environment = process.env;

/** https://no-color.org: any value but the empty one turns colour off. */
export function wantsColor(stream: { isTTY?: boolean }): boolean {
  return Boolean(stream.isTTY) && !environment.NO_COLOR && environment.TERM !== 'dumb';
}
