import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Enums, Models, Serialize, Spec } from '@cyclonedx/cyclonedx-library';
import { PackageURL } from 'packageurl-js';
import manifest from '../../package.json' with { type: 'json' };

export interface Library {
  name: string;
  version: string;
  license?: string;
}

/** The libraries whose code the build has put into dist/. */
export function bundledLibraries(): Library[] {
  return JSON.parse(readFileSync(join(import.meta.dirname, '../../dist/libraries.json'), 'utf8'));
}

function componentOf(type: Enums.ComponentType, registry: string, { name, version, license }: Library) {
  const [bare = name, scope] = name.split('/').reverse();
  const purl = new PackageURL(registry, scope, bare, version, undefined, undefined).toString();
  const component = new Models.Component(type, name, { version, purl, bomRef: purl });
  if (license) component.licenses.add(new Models.LicenseExpression(license));
  return component;
}

/** A CycloneDX list of what a bundle holds. It has no date and no serial number, so that it is reproducible. */
export function billOfMaterials(node: { version: string; sha256: string }): string {
  const { Application, Library } = Enums.ComponentType;
  const runtime = componentOf(Application, 'generic', { name: 'node', version: node.version, license: 'MIT' });
  runtime.cpe = `cpe:2.3:a:nodejs:node.js:${node.version}:*:*:*:*:*:*:*`;
  runtime.hashes.set(Enums.HashAlgorithm['SHA-256'], node.sha256);

  const bom = new Models.Bom();
  const product = componentOf(Application, 'npm', manifest);
  bom.metadata.component = product;
  for (const component of [runtime, ...bundledLibraries().map((library) => componentOf(Library, 'npm', library))]) {
    bom.components.add(component);
    product.dependencies.add(component.bomRef);
  }
  const serializer = new Serialize.JsonSerializer(new Serialize.JSON.Normalize.Factory(Spec.Spec1dot6));
  return `${serializer.serialize(bom, { sortLists: true, space: 2 })}\n`;
}
