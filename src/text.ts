/** Decodes text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. Lines end in `\n`. */
export function decodeText(bytes: Buffer): string {
  let text: string;
  if (isUtf16(bytes, 'fffe', 1)) text = bytes.toString('utf16le');
  else if (isUtf16(bytes, 'feff', 0))
    text = Buffer.from(bytes.subarray(0, bytes.length & ~1))
      .swap16()
      .toString('utf16le');
  else text = bytes.toString('utf8');
  return text.replace(/^\uFEFF+/, '').replace(/\r+\n?/g, '\n');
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
