import { parseObject } from '../net/envelope.ts';
import { hideQueries, hideSecrets } from '../secrets.ts';

export const MOST_QUOTED = 200;

/** What a reply says, on one short line. It may repeat what was sent, or quote a signed URL, so those are hidden first. */
export function quoteServer(body: string, secrets: string[] = []): string {
  const { message, status } = parseObject(body) ?? {};
  const isEnvelopeWithoutMessage = typeof status === 'string' && typeof message !== 'string';
  if (isEnvelopeWithoutMessage) return '';
  const hide = (text: string) => hideQueries(hideSecrets(text, { also: secrets, evenWords: true }));
  const said = typeof message === 'string' ? hide(message) : withoutMarkup(hide(body));
  return said.replace(/\s+/g, ' ').trim().slice(0, MOST_QUOTED);
}

const withoutMarkup = (text: string) => text.replace(/<(script|style).*?(<\/\1>|$)|<[^<>]*>/gs, ' ');
