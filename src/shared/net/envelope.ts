/** The shape of Anka's replies. */
interface Envelope {
  status: string;
  message: string;
  body: unknown;
}

/** Never throws, because the error of `JSON.parse` quotes its input, which may be a secret. */
export function parseObject(text: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(text);
    return isObject(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function parseEnvelope(text: string): Envelope | undefined {
  const { status, message, body } = parseObject(text) ?? {};
  if (typeof status !== 'string') return undefined;
  return { status, message: typeof message === 'string' ? message.slice(0, 200) : '', body };
}

/** Whether Anka wrote this. It may be only the start of a reply. */
export const isEnvelope = (text: string): boolean => /^\s*\{.*"status"\s*:\s*"(OK|FAIL)"/s.test(text);
