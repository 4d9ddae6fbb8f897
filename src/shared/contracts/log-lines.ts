type Query = Record<string, string>;

/** A request as people read it: `GET /registry/vm?id=macos-15`. */
export function describeRequest({ method, path, query }: { method?: string; path?: string; query?: Query }): string {
  return withQuery(`${method} ${path}`, query);
}

export function withQuery(text: string, query?: Query | null): string {
  const parameters = Object.entries(query ?? {}).map((pair) => pair.join('='));
  return parameters.length > 0 ? `${text}?${parameters.join('&')}` : text;
}
