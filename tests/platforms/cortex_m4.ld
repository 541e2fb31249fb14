/* QEMU loads each section where it runs, so the firmware need not copy or clear any. */
SECTIONS
{
    .text 0 : { KEEP(*(.vectors)) *(.text*) *(.rodata*) }
    .ARM.exidx : { *(.ARM.exidx*) }
    .data 0x20000000 : { *(.data*) *(.bss*) *(COMMON) }
    stack_top = 0x20400000;
}
