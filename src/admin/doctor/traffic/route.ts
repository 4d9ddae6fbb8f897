// A path without its ids and names. Anka's routes are not published, so a segment stays only if it is a known word.

const MOST_SEGMENTS = 8;

/** The segment after one of these is a name, whatever it looks like. */
const COLLECTIONS = 'blobs files images layers manifests states tags templates uploads versions vms'.split(' ');

/** The words of Anka's documented routes and permissions, and others that an API like it might use. */
const WORDS = new Set([
  ...COLLECTIONS,
  ...'admin api apikey arch cmd controller disk group hand info livez log logs node pkg queue readyz'.split(' '),
  ...'registry revert shake status tap task vm download_vm head_push_vm pull_vm push_vm'.split(' '),
  ...'blob check chunk commit config download file head heartbeat image layer list manifest metadata'.split(' '),
  ...'missing pull push state tag template upload version'.split(' '),
]);

const API_VERSION = /^v\d$/;
const EXTENSION = /\.(ank|json|pkg|yaml)$/;

const SHAPES: [pattern: RegExp, placeholder: string][] = [
  [/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i, '{uuid}'],
  [/^(sha\d+:)?[\da-f]{32,}$/i, '{hex}'],
];

/** `/registry/vm/macos-15/0123456789abcdef0123456789abcdef.ank` becomes `/registry/vm/{name}/{hex}.ank`. */
export function routeOf(path: string): string {
  const segments = path.split('/');
  const masked = segments.map((segment, index) => (isOfRoute(segments, index) ? segment : placeholderFor(segment)));
  // The first segment is the empty one before the slash.
  const shown = masked.slice(0, 1 + MOST_SEGMENTS).join('/');
  return masked.length > 1 + MOST_SEGMENTS ? `${shown}/...` : shown;
}

function isOfRoute(segments: string[], index: number): boolean {
  const segment = segments[index] ?? '';
  if (segment === '') return true;
  if (COLLECTIONS.includes(segments[index - 1] ?? '')) return false;
  // Further on, `v2` is more likely a tag.
  return WORDS.has(segment) || (index <= 2 && API_VERSION.test(segment));
}

function placeholderFor(segment: string): string {
  const [extension = ''] = EXTENSION.exec(segment) ?? [];
  const stem = segment.slice(0, segment.length - extension.length);
  const [, placeholder = '{name}'] = SHAPES.find(([pattern]) => pattern.test(stem)) ?? [];
  return placeholder + extension;
}
