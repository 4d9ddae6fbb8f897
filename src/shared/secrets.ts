// Keeps secrets out of everything that people can read: the log, health, messages and `report`.
import { unescape as percentDecode } from 'node:querystring';

export const HIDDEN = '(hidden)';

/** Anything shorter would match by chance. */
const SHORTEST_SECRET = 4;

/** Sessions are renewed for ever, so only the latest are remembered. Older ones have expired. */
const MOST_SESSION_SECRETS = 64;

/** A key as PEM, as Anka's key string, or as base64 of PEM. */
const KEY = /-----BEGIN[\s\S]*?(-----END[A-Z ]*-----|$)|(MII[\w+/]{40}|LS0tLS1CRUdJT)[\w+/=]*/gi;
const AUTHORIZATION = /\b(Bearer|Basic) +[\w+/=.%-]{16,}/g;
/** Up to the last `@`, as a password may hold any character. Our own advice shows the form in capitals. */
const LOGIN_IN_URL = /:\/\/(?!USER:PASSWORD@)[^\s:@]{0,200}:\S{0,500}@/g;
const BASE64_RUN = /[\w+/-]{6,}={0,2}/g;

/** A `?` and the rest of its word, as URLs, JSON and HTML spell it. The URL before it may lack a scheme, or a host. */
const QUERY = /(?<=[^\s<])(\?|%(25)*3f|\\u003f|&#(63|x3f);)[^\s"<>]+/gi;
/** What is left of a query that had a space or a quotation mark in it. */
const FURTHER_PARAMETERS = /(&|\\u0026)(amp;)?[\w.-]+=[^\s"<>]+/g;

const settingSecrets = new Set<string>();
let sessionSecrets: string[] = [];

/** From now on `hideSecrets` hides this value. Reading the settings does that for each secret in them. */
export function rememberSecret(secret: string): void {
  settingSecrets.add(secret);
}

export function rememberSessionSecrets(...secrets: string[]): void {
  sessionSecrets = [...sessionSecrets, ...secrets].slice(-MOST_SESSION_SECRETS);
}

interface Hiding {
  /** Secrets that only the caller knows. */
  also?: string[];
  /**
   * Also hides a secret that could be an ordinary word, such as `anka`. That is for a server's text and for `report`.
   * In our own sentences such a word stays, because a reader could tell from the sentence which word was hidden.
   */
  evenWords?: boolean;
}

/**
 * Hides keys, credentials, logins in URLs and every remembered secret, whether raw, escaped, percent-encoded or in
 * base64. Call it before cutting a text short, because half a secret is not recognised.
 */
export function hideSecrets(text: string, { also = [], evenWords = false }: Hiding = {}): string {
  const secrets = [...settingSecrets, ...sessionSecrets, ...also]
    .filter((secret) => secret.length >= SHORTEST_SECRET && (evenWords || !couldBeWord(secret)))
    // One secret may be a part of another.
    .sort((a, b) => b.length - a.length);

  let rest = withoutExactly(secrets, text);
  // In an encoded text, `hideIn` would find only the start of a key, so it is decoded first.
  rest = hideIfEncoded(rest, percentDecode(rest), secrets);
  rest = hideIfEncoded(rest, undoEscapes(rest), secrets);
  rest = hideIn(rest, secrets);
  // This decoding breaks base64 at each plus, so it comes last.
  return hideIfEncoded(rest, formDecode(rest), secrets);
}

/** For a server's text, which may quote a URL whose query is a signature. Nobody has told us that secret. */
export function hideQueries(text: string): string {
  return text.replace(QUERY, `?${HIDDEN}`).replace(FURTHER_PARAMETERS, `&${HIDDEN}`);
}

/** A text stays as it was written, unless it holds a secret once it is decoded. */
function hideIfEncoded(text: string, decoded: string, secrets: string[]): string {
  if (decoded === text) return text;
  const hidden = hideIn(decoded, secrets);
  return hidden === decoded ? text : hidden;
}

function hideIn(text: string, secrets: string[]): string {
  return withoutKeys(withoutExactly(secrets, text))
    .replace(LOGIN_IN_URL, `://${HIDDEN}@`)
    .replace(AUTHORIZATION, `$1 ${HIDDEN}`)
    .replace(BASE64_RUN, (run) => (encodesAny(run, secrets) ? HIDDEN : run));
}

function withoutExactly(secrets: string[], text: string): string {
  let rest = text;
  for (const secret of secrets) if (rest.includes(secret)) rest = rest.replaceAll(secret, HIDDEN);
  return rest;
}

export const holdsKey = (text: string): boolean => withoutKeys(text) !== text;

const withoutKeys = (text: string) => text.replace(KEY, '(a key, hidden)');

const couldBeWord = (secret: string) => secret.length < 6 || /^[a-z]{1,9}$/i.test(secret);

/** In a form, a plus stands for a space. */
const formDecode = (text: string) => percentDecode(text.replaceAll('+', ' '));

/** Undoes the escapes of JSON and of HTML. */
function undoEscapes(text: string): string {
  return text
    .replace(/\\(?:u([\da-f]{4})|(["\\/]))/gi, (_, hex: string, mark?: string) => mark ?? characterOf(hex, 16))
    .replace(/&#x([\da-f]{1,4});/gi, (_, hex: string) => characterOf(hex, 16))
    .replace(/&#(\d{1,4});/g, (_, decimal: string) => characterOf(decimal, 10))
    .replaceAll('&lt;', '<')
    .replaceAll('&gt;', '>')
    .replaceAll('&quot;', '"')
    .replaceAll('&amp;', '&');
}

const characterOf = (code: string, radix: number) => String.fromCharCode(Number.parseInt(code, radix));

/** Base64 comes in groups of four characters, and other text may stand right before the first group. */
function encodesAny(base64: string, secrets: string[]): boolean {
  const fitting = secrets.filter(({ length }) => length <= 0.75 * base64.length);
  if (fitting.length === 0) return false;
  const decodings = [0, 1, 2, 3].map((skipped) => Buffer.from(base64.slice(skipped), 'base64').toString());
  return fitting.some((secret) => decodings.some((decoded) => decoded.includes(secret)));
}
