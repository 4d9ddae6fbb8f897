import type { IncomingMessage, ServerResponse } from 'node:http';
import { text } from 'node:stream/consumers';
import { parseObject } from '../../shared/net/envelope.ts';

export interface Call {
  request: IncomingMessage;
  response: ServerResponse;
  query: URLSearchParams;
  /** The first group of the route's pattern. */
  name: string;
}

/**
 * The pattern is matched against `METHOD /path`. What the handler returns becomes the `body` of an OK envelope, unless
 * it has answered by itself.
 */
export type Route = [pattern: RegExp, handler: (call: Call) => unknown];

export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export function sendJson(response: ServerResponse, status: number, value: object): void {
  const body = `${JSON.stringify(value)}\n`;
  response
    .writeHead(status, { 'Content-Type': 'application/json', 'Content-Length': Buffer.byteLength(body) })
    .end(body);
}

export async function readJson(request: IncomingMessage): Promise<Record<string, unknown>> {
  const value = parseObject(await text(request));
  if (!value) throw new Refusal(400, 'the body is not a JSON object');
  return value;
}
