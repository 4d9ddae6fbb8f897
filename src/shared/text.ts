/** Decodes text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. Lines end in `\n`. */
export function decodeText(bytes: Buffer): string {
  const encoding = encodingOf(bytes);
  return decode(bytes, encoding === 'latin1' ? 'utf8' : encoding)
    .replace(/^\uFEFF+/, '')
    .replace(/\r+\n?/g, '\n');
}

/** `latin1` stands for any encoding of which ASCII is a part: it gives one character for each byte. */
export type Encoding = 'utf16le' | 'utf16be' | 'latin1';

export function encodingOf(bytes: Buffer): Encoding {
  if (isUtf16(bytes, 'fffe', 1)) return 'utf16le';
  return isUtf16(bytes, 'feff', 0) ? 'utf16be' : 'latin1';
}

export function decode(bytes: Buffer, encoding: Encoding | 'utf8'): string {
  if (encoding !== 'utf16be') return bytes.toString(encoding);
  const evenLength = bytes.length - (bytes.length % 2);
  const copy = Buffer.from(bytes.subarray(0, evenLength));
  return copy.swap16().toString('utf16le');
}

export function encode(text: string, encoding: Encoding): Buffer {
  return encoding === 'utf16be' ? Buffer.from(text, 'utf16le').swap16() : Buffer.from(text, encoding);
}

/** Without a mark, UTF-16 shows in the zero byte beside its first, ASCII, character. */
function isUtf16(bytes: Buffer, mark: string, zeroAt: number): boolean {
  return bytes.toString('hex', 0, 2) === mark || bytes[zeroAt] === 0;
}

/** Standard or URL-safe, padded or not, with any white space. Undefined if it is something else. */
export function decodeBase64(text: string): Buffer | undefined {
  const compact = text.replace(/\s/g, '');
  return /^[\w+/-]+={0,2}$/.test(compact) ? Buffer.from(compact, 'base64') : undefined;
}

export function unquote(text: string): string {
  return text.trim().replace(/^(["'])(.*)\1$/s, '$2');
}

/** Spells out the characters that a terminal would obey instead of show. The escapes are valid in JSON strings. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Indented JSON in which only the line breaks of the layout are left for a terminal to obey. */
export function printableJson(value: unknown, replacer?: (key: string, value: unknown) => unknown): string {
  return JSON.stringify(value, replacer, 2).replace(/.+/g, printable);
}

/** One word for a POSIX shell. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}
