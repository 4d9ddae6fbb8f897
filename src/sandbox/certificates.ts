export * from '../../scripts/lib/certificates.ts';
