import { describe, expect, onTestFinished, test } from 'vitest';
import { issueCertificate } from '../../scripts/lib/certificates.ts';
import { stallAfter } from '../../scripts/lib/faults.ts';
import { Workshop } from '../../scripts/lib/programs.ts';
import { MiB } from '../../src/shared/limits.ts';
import { LAYERS, open, push, sha256 } from '../support/http.js';
import { needs } from '../support/needs.js';
import { startProxy, startRegistry, tempFile } from '../support/world.js';

describe('behind nginx, which ends TLS and answers Expect itself', () => {
  test.each(['on', 'off'])(
    'a push after lost sessions and a pull across a restart work (request buffering %s)',
    async (buffering) => {
      needs('nginx');
      const [registry, workshop, identity] = [await startRegistry(), new Workshop(), issueCertificate(['127.0.0.1'])];
      onTestFinished(() => workshop.close());
      const ANKA_PROXY_REGISTRY_URL = await workshop.tlsFront(registry.url, identity, buffering);
      const proxy = await startProxy({ ANKA_PROXY_REGISTRY_URL, ANKA_PROXY_CA_FILE: tempFile(identity.cert) });

      registry.auth.forgetSessions();
      const pushed = await push(proxy.registry, 48 * MiB, { headers: { Expect: '100-continue' } });
      expect(pushed.status).toBe(200);

      registry.inject(
        /^GET .*layers/,
        stallAfter(20 * MiB, () => registry.restart()),
        1,
      );
      const hash = pushed.json.body.sha256;
      expect(await sha256(await open(`${proxy.registry}${LAYERS}/${hash}`))).toBe(hash);
      expect(proxy.logged(/resumed/)).toHaveLength(1);
    },
  );
});
