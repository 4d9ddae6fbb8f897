// The CLI's list of registries, in the forms that its versions print.
import { isObject } from '../../shared/net/envelope.ts';

export interface Registry {
  name: string;
  url: string;
  /** Undefined if the list does not say. */
  isDefault?: boolean;
}

/** Undefined if the CLI's reply has a form that is not known. */
export function parseRegistries(reply: Record<string, unknown>): Registry[] | undefined {
  const registries = entriesOf(reply)?.map(parseEntry);
  return registries?.every((registry) => registry !== undefined) ? registries : undefined;
}

/** Old versions print an object with an entry under each name. */
function entriesOf({ body, ...rest }: Record<string, unknown>): unknown[] | undefined {
  // A reply without a body lists nothing, unless it has a list somewhere else.
  if (body === undefined || body === null) return Object.values(rest).some(isStructure) ? undefined : [];
  if (Array.isArray(body)) return body;
  if (!isObject(body)) return undefined;
  return Object.entries(body).map(([name, entry]) => isObject(entry) && { ...entry, name });
}

const isStructure = (value: unknown) => Array.isArray(value) || isObject(value);

function parseEntry(entry: unknown): Registry | undefined {
  if (!isObject(entry)) return undefined;
  const { name, scheme, host, port } = entry;
  const url = entry.url ?? (scheme && host && port && `${scheme}://${host}:${port}`);
  if (typeof name !== 'string' || typeof url !== 'string') return undefined;
  return { name, url, isDefault: typeof entry.default === 'boolean' ? entry.default : undefined };
}

export const defaultOf = (registries: Registry[]): Registry | undefined =>
  registries.find(({ isDefault }) => isDefault);

/** An entry's URL as it may be shown, because it can hold a password. */
export function shownUrl(url: string): string {
  return URL.canParse(url) && new URL(url).host && !url.includes('@') ? new URL(url).origin : 'another server';
}
