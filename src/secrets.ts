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
const WORD = /[^\s"<>]+/g;
const BASE64_RUN = /[\w+/-]{6,}={0,2}/g;

interface Known {
  settings: Set<string>;
  sessions: string[];
}

// The build gives each command and each dynamic import its own copy of this file, and they have to share one list.
const shared = globalThis as { [key: symbol]: Known | undefined };
const SLOT = Symbol.for('anka-auth-proxy.secrets');
const known = shared[SLOT] ?? { settings: new Set(), sessions: [] };
shared[SLOT] = known;

/** From now on `hideSecrets` hides this value. Reading the settings does that for each secret in them. */
export function rememberSecret(secret: string): void {
  known.settings.add(secret);
}

export function rememberSessionSecrets(...secrets: string[]): void {
  known.sessions = [...known.sessions, ...secrets].slice(-MOST_SESSION_SECRETS);
}

export interface Hiding {
  /** Secrets that only the caller knows. */
  also?: string[];
  /**
   * Also hides a secret that could be an ordinary word, such as `anka`. That is for a server's text and for `report`.
   * In our own sentences, the gap would give the word away.
   */
  evenWords?: boolean;
}

/**
 * Hides keys, credentials, logins in URLs and every remembered secret, whether raw, escaped, percent-encoded or in
 * base64. Call it before cutting a text short, because half a secret is not recognised.
 */
export function hideSecrets(text: string, { also = [], evenWords = false }: Hiding = {}): string {
  const secrets = [...known.settings, ...known.sessions, ...also]
    .filter((secret) => secret.length >= SHORTEST_SECRET && (evenWords || !couldBeWord(secret)))
    // One secret may be a part of another.
    .sort((a, b) => b.length - a.length);
  const holdsSecret = (part: string) => secrets.some((secret) => part.includes(secret));
  const holdsBase64Secret = (run: string) => base64Readings(run).some(holdsSecret);
  const holdsEncodedSecret = (word: string) =>
    decodedReadings(word).some(
      (reading) => holdsKey(reading) || holdsSecret(reading) || reading.match(BASE64_RUN)?.some(holdsBase64Secret),
    );

  let rest = text.replace(WORD, (word) => (holdsEncodedSecret(word) ? HIDDEN : word));
  rest = withoutKeys(rest);
  rest = rest.replace(LOGIN_IN_URL, `://${HIDDEN}@`).replace(AUTHORIZATION, `$1 ${HIDDEN}`);
  for (const secret of secrets) {
    const asInJson = JSON.stringify(secret).slice(1, -1);
    rest = rest.replaceAll(secret, HIDDEN).replaceAll(asInJson, HIDDEN);
  }
  return rest.replace(BASE64_RUN, (run) => (holdsBase64Secret(run) ? HIDDEN : run));
}

export const holdsKey = (text: string): boolean => withoutKeys(text) !== text;

const withoutKeys = (text: string) => text.replace(KEY, '(a key, hidden)');

const couldBeWord = (secret: string) => secret.length < 6 || /^[a-z]{1,9}$/i.test(secret);

/** What a word says once its escapes for URLs, JSON or HTML are undone. A word without any has no other reading. */
function decodedReadings(word: string): string[] {
  if (!/[%+\\&]/.test(word)) return [];
  const unescaped = word
    .replace(/\\u([\da-f]{4})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
    .replace(/&#(\d{1,4});/g, (_, code: string) => String.fromCharCode(Number(code)))
    .replaceAll('&lt;', '<')
    .replaceAll('&gt;', '>')
    .replaceAll('&quot;', '"')
    .replaceAll('&amp;', '&')
    .replaceAll('\\/', '/');
  const readings = [unescaped, percentDecode(word)].filter((reading) => reading !== word);
  // In a form, a plus stands for a space.
  const asInForm = percentDecode(word.replaceAll('+', ' '));
  return holdsKey(word) ? readings : [...readings, asInForm];
}

/** Base64 comes in groups of four characters, and other text may stand right before the first. */
function base64Readings(run: string): string[] {
  return [0, 1, 2, 3].map((skipped) => Buffer.from(run.slice(skipped), 'base64').toString());
}
