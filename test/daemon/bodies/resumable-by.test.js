import { expect, test } from 'vitest';
import { MiB } from '../../../src/shared/limits.ts';
import { open } from '../../support/http.js';
import { startPair, until } from '../../support/world.js';

test.each([
  ['range', 'a strong validator', { ETag: '"a"' }],
  ['reading again', 'no validator', {}],
  ['reading again', 'a server that says that it has no ranges', { ETag: '"a"', 'Accept-Ranges': 'none' }],
  ['reading again', 'a server that has ignored a range', { ETag: '"a"' }, true],
])(
  'the log of a pull that was given up says that it is resumable by %s, with %s',
  async (method, _, headers, isCut) => {
    const { registry, proxy, url } = await startPair();
    const begin = (response) => response.writeHead(200, { 'Content-Length': 64 * MiB, ...headers });
    if (isCut) registry.inject(/odd/, (_, response) => begin(response).write('hello', () => response.destroy()), 1);
    registry.inject(/odd/, (_, response) => begin(response).write('hello world'));
    let text = '';
    for await (const chunk of await open(`${url}/odd`)) {
      text += chunk;
      if (text === 'hello world') break;
    }
    expect(await until(() => proxy.logged(/^request$/)[0])).toMatchObject({ outcome: 'aborted', resumableBy: method });
  },
);
