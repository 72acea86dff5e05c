//! `memcpy` and `memmove` for musl on x86_64.
//!
//! musl's own start a string instruction for every call, which takes far longer than a short copy
//! should. The static server is built for size, so it calls them for each small move, and they would
//! take a tenth of its time in a scan. The linker takes a C library's function only if the program has
//! none. This is assembly because a compiler turns a copying loop into a call of `memcpy`.

// SAFETY: it follows the C calling convention, with the destination in rdi, the source in rsi and the
// length in rdx. It changes only registers that the caller saves, uses nothing beyond SSE2, and
// touches no byte outside the two ranges. The ranges may overlap: up to 128 bytes are all loaded
// before any is stored, and a longer copy goes in the direction that reads each byte before it is
// overwritten.
std::arch::global_asm!(
    ".pushsection .text.rdist_memmove,\"ax\",@progbits",
    ".p2align 4",
    ".globl rdist_memmove",
    ".type rdist_memmove,@function",
    // With another C library it is built only to be tested. The names are weak, so that they cannot
    // clash with a musl whose own come in with something else.
    ".if {replaces}",
    ".weak memcpy, memmove; .set memcpy, rdist_memmove; .set memmove, rdist_memmove",
    ".endif",
    "rdist_memmove:",
    "   mov rax, rdi",
    "   cmp rdx, 16; jae 4f",
    "   cmp edx, 8; jae 3f",
    "   cmp edx, 4; jae 2f",
    "   test edx, edx; jz 9f",
    // 1 to 3 bytes: the first, the middle one and the last.
    "   mov r9d, edx; shr r9d, 1",
    "   movzx ecx, byte ptr [rsi]; movzx r8d, byte ptr [rsi+r9]; movzx esi, byte ptr [rsi+rdx-1]",
    "   mov [rdi], cl; mov [rdi+r9], r8b; mov [rdi+rdx-1], sil",
    "9: ret",
    // From here to 128 bytes: a part from each end. The two may overlap.
    "2: mov ecx, [rsi]; mov esi, [rsi+rdx-4]",
    "   mov [rdi], ecx; mov [rdi+rdx-4], esi; ret",
    "3: mov rcx, [rsi]; mov rsi, [rsi+rdx-8]",
    "   mov [rdi], rcx; mov [rdi+rdx-8], rsi; ret",
    "4: movups xmm0, [rsi]; movups xmm1, [rsi+rdx-16]",
    "   cmp rdx, 32; jbe 6f",
    "   movups xmm2, [rsi+16]; movups xmm3, [rsi+rdx-32]",
    "   cmp rdx, 64; jbe 5f",
    "   cmp rdx, 128; ja 7f",
    "   movups xmm4, [rsi+32]; movups xmm5, [rsi+rdx-48]",
    "   movups xmm6, [rsi+48]; movups xmm7, [rsi+rdx-64]",
    "   movups [rdi+32], xmm4; movups [rdi+rdx-48], xmm5",
    "   movups [rdi+48], xmm6; movups [rdi+rdx-64], xmm7",
    // The longer copies end here too, with the 32 bytes at each end that were loaded first.
    "5: movups [rdi+16], xmm2; movups [rdi+rdx-32], xmm3",
    "6: movups [rdi], xmm0; movups [rdi+rdx-16], xmm1; ret",
    "7: mov rcx, rdi; sub rcx, rsi; cmp rcx, rdx; jb 22f",
    "   cmp rdx, 2048; jae 24f",
    // Forwards, 32 bytes at a time.
    "   mov ecx, 32; lea r8, [rdx-32]",
    "8: movups xmm4, [rsi+rcx]; movups xmm5, [rsi+rcx+16]",
    "   movups [rdi+rcx], xmm4; movups [rdi+rcx+16], xmm5",
    "   add rcx, 32; cmp rcx, r8; jb 8b",
    "   jmp 5b",
    // Backwards, since the destination starts within the source.
    "22: lea rcx, [rdx-32]",
    "23: movups xmm4, [rsi+rcx-32]; movups xmm5, [rsi+rcx-16]",
    "   movups [rdi+rcx-32], xmm4; movups [rdi+rcx-16], xmm5",
    "   sub rcx, 32; cmp rcx, 32; ja 23b",
    "   jmp 5b",
    // Forwards, and long enough for the string instruction, which leaves the last few bytes.
    "24: mov rcx, rdx; shr rcx, 3; rep movsq",
    "   mov rdi, rax; jmp 5b",
    ".size rdist_memmove, .-rdist_memmove",
    ".popsection",
    replaces = const cfg!(target_env = "musl") as u8,
);

#[test]
fn every_length_is_copied_at_every_distance_and_nothing_beside_it() {
    unsafe extern "C" {
        fn rdist_memmove(to: *mut u8, from: *const u8, length: usize) -> *mut u8;
    }
    const MIDDLE: usize = 2200;
    let mut original = vec![0; 3 * MIDDLE + 100];
    blake3::Hasher::new().finalize_xof().fill(&mut original);
    for length in (0..300).chain(2030..2070) {
        for distance in (0..70).chain([length.max(1) - 1, length, length + 1, MIDDLE]) {
            for (from, to) in [(MIDDLE, MIDDLE + distance), (MIDDLE, MIDDLE - distance)] {
                let (mut expected, mut actual) = (original.clone(), original.clone());
                expected[to..to + length].copy_from_slice(&original[from..from + length]);
                let start = actual.as_mut_ptr();
                // SAFETY: both ranges lie within `actual`, as the slices above have shown.
                let returned = unsafe { rdist_memmove(start.add(to), start.add(from), length) };
                assert_eq!(returned, start.wrapping_add(to));
                assert!(actual == expected, "{length} bytes from {from} to {to}");
            }
        }
    }
}
